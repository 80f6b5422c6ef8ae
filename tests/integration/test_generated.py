from pfdf.generated.operations import OPERATIONS
from pfdf.handlers import HANDLERS
from tests.support.checkout import ROOT, copy_checkout, regenerate, type_check


def test_generated_is_not_stale():
    done = regenerate(ROOT, "--check")
    assert done.returncode == 0, done.stdout + done.stderr


def test_operations_and_handlers_pair_up():
    assert {operation[:3] for operation in OPERATIONS} == HANDLERS.keys()


HANDLER_WITH_FAULTS = """
from pfdf.domain.pfds import without
from pfdf.generated import af, smf
from pfdf.handlers.call import NO_CONTENT, Reply

def answer(pfd: smf.PfdContent) -> Reply[af.PfdData]:
    if "urls" in pfd:
        return Reply(200, {"externalAppId": "a"})  # wrong
    print(without(pfd, frozenset())["url"])  # wrong
    return Reply(200, b"{}") if pfd else NO_CONTENT

def answer_without_a_model() -> Reply:
    return Reply(200, {"anything": 1})
"""


def test_mypy_checks_a_body_and_a_pfd_against_the_models(tmp_path):
    checkout = copy_checkout(tmp_path / "copy")
    (checkout / "handlers/faulty.py").write_text(HANDLER_WITH_FAULTS)
    wrong_lines = [number for number, line in enumerate(HANDLER_WITH_FAULTS.split("\n"), 1) if line.endswith("# wrong")]

    output = type_check(checkout).stdout
    places = {line.partition(": error: ")[0] for line in output.splitlines() if ": error: " in line}
    assert places == {f"pfdf/handlers/faulty.py:{number}" for number in wrong_lines}, output


def test_an_edit_of_the_specs_makes_it_stale_and_an_invalid_one_changes_nothing(tmp_path):
    checkout = copy_checkout(tmp_path / "copy")
    spec, before = checkout / "specs/TS29122_PfdManagement.yaml", (checkout / "generated/af.json").read_text()
    spec.write_text(spec.read_text().replace("required: [pfdId]", "required: [pfdId, urls]"))
    done = regenerate(checkout, "--check")
    assert done.returncode == 1
    assert "af: changed constraint Pfd.urls: required false -> true" in done.stdout
    spec.write_text(spec.read_text().replace("in: query", "in: nowhere"))
    assert "is not valid OpenAPI at /paths/" in regenerate(checkout).stderr
    assert (checkout / "generated/af.json").read_text() == before
