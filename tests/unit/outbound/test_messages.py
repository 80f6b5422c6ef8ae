"""What an answer means."""

import time

import pytest

from pfdf.errors import NoAnswer, Rejected
from pfdf.outbound.messages import Answer, seconds_to_wait


@pytest.mark.parametrize(
    ("answer", "error_class"),
    [
        (Answer(502, b'{"cause": "X"}', None), NoAnswer),
        (Answer(503, b"", None), NoAnswer),
        (Answer(500, b"", None, relayed=True), NoAnswer),
        (Answer(500, b"", None), Rejected),
        (Answer(503, b'{"cause": "NF_CONGESTION"}', None), Rejected),
        (Answer(503, b"", None, retry_after=1), Rejected),
    ],
)
def test_an_error_that_may_be_a_proxys_is_not_a_refusal(answer, error_class):
    assert type(answer.failure()) is error_class


def test_an_explanation_quotes_each_of_the_peers_texts_once():
    body = b'{"cause": "BAD", "title": "No", "detail": "No", "error": 7, "error_description": "Never"}'
    assert Answer(400, body, None).explanation() == "400 BAD: No: Never"


@pytest.mark.parametrize(
    ("header", "seconds"), [(" 120 ", 120), ("-1", 0), ("soon", 0), ("Sun, 06 Nov 1994 08:49:37 GMT", 0)]
)
def test_retry_after_is_never_negative(header, seconds):
    assert seconds_to_wait(header) == seconds


@pytest.fixture
def far_from_utc():
    """This process's zone is nine hours ahead of UTC until the test ends."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("far_from_utc")
@pytest.mark.parametrize(
    "date", ["Sun Nov  6 08:49:37 1994", "Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT"]
)
def test_a_retry_after_date_is_utc_in_each_of_its_three_forms(monkeypatch, date):
    monkeypatch.setattr(time, "time", lambda: 784111777 - 120)
    assert seconds_to_wait(date) == 120
