import base64
import html
import re
from xml.etree import ElementTree


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", page)).split())


def figure_texts(page):
    images = re.findall(r"data:image/svg\+xml;base64,([^\"]*)", page)
    trees = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    return [node.text for tree in trees for node in tree.iterfind(".//{*}text")]


def test_the_sections_come_in_order_with_the_warnings_first(hostile, hostile_page):
    assert re.findall(r'<section id="(\w+)"', hostile_page) == [
        *("answer", "rows", "balance", "methods", "borrowed", "conflict", "tipping"),
        *("patients", "convergence", "priors", "reproduce"),
    ]
    results, top = hostile.to_dict(), text_of(hostile_page.partition("<figure>")[0])
    assert "fewer than --min-leaf 5 controls" in top
    assert all(text in top for text in results["warnings"] + results["notes"])
    assert all(item["sha256"] in hostile_page for item in results["inputs"])
    assert "default-src 'none'" in hostile_page
    assert hostile_page.isascii()


def test_names_and_labels_stay_plain_text(hostile, hostile_page):
    assert not re.search("<script|<u>|\x1b", hostile_page)
    for name in ("<script>alert(1)</script>", r"$\frac{$ or $", '=HYPERLINK("x")', r"\x1b[31mred"):
        assert name in text_of(hostile_page)
    assert {r"$\frac{$ or $", "$a$ & b", 'site = =HYPERLINK("x")'} <= {*figure_texts(hostile_page)}
    assert "\x1b" not in hostile.summary() + hostile.to_json()


def test_no_patient_and_no_folder_shows(hostile, hostile_page):
    shared = " ".join([text_of(hostile_page), hostile.to_json(), *figure_texts(hostile_page)])
    for secret in ("PATIENT-", "Tinytown", "Jane Doe", "private-folder"):
        assert secret not in shared
    balance = text_of(hostile_page.partition('id="balance"')[2].partition("<figure>")[0])
    assert not re.search(r"98\.[78]|33\.3", balance)
    assert "lone placebo (control) 1 too few" in shared
    assert "lone" not in figure_texts(hostile_page)
    assert "Tinytown" in hostile.summary()


def test_a_method_that_fails_says_why_beside_the_others(hostile_page):
    text = text_of(hostile_page)
    assert re.search(r"HLM, adaptive Not computed\. [^.]* is missing in 1 row", text)
    assert re.search(r"NNHM, adaptive \S+ \(", text)


def test_a_single_arm_survival_trial_gets_a_report(simulated, quick_analysis):
    data = simulated("survival", keep="source == 1 or treatment == 1")
    page = quick_analysis(data, borrowing="pooled", n_draws=30).to_html()
    text = text_of(page)
    assert "BART, trial only Not computed. The trial has no controls of its own." in text
    assert "cannot show whether the sources agree" in text
    assert {"Bias of the external controls", "External, Kaplan-Meier"} <= {*figure_texts(page)}


def test_weights_that_leave_too_few_draws_cost_only_their_row(simulated, quick_analysis):
    found = quick_analysis(simulated(), n_draws=20)._findings.all()
    assert re.match("Robust borrowing leaves .* --draws", found["bart", "robust"].why)
    assert [key for key in found if found[key].why] == [("bart", "robust")]
