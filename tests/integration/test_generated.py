from pfdf.generated.operations import OPERATIONS
from pfdf.handlers import HANDLERS
from tests.support.checkout import ROOT, copy_checkout, regenerate


def test_generated_is_not_stale():
    done = regenerate(ROOT, "--check")
    assert done.returncode == 0, done.stdout + done.stderr


def test_operations_and_handlers_pair_up():
    assert {operation[:3] for operation in OPERATIONS} == HANDLERS.keys()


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
