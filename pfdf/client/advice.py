"""The parts of error messages that differ between a command, which has flags, and a script, which has arguments."""

from typing import NamedTuple


class Advice(NamedTuple):
    """What one kind of user calls the options, and what to tell that user to do about each trouble."""

    url_name: str
    option_prefix: str
    """It goes before the name of any other option, such as `ca`."""
    no_connection: str
    bad_token: str
    unknown_ca: str
    missing_certificate: str

    def for_failed_connection(self, reason: str) -> str:
        """Choose the advice that fits the text of a connection error."""
        advice_by_symptom = {
            "\x15\x03": "It speaks TLS: start the URL with https://.",  # These are the first bytes of a TLS alert.
            "wrong_version": "It does not speak TLS: start the URL with http://.",
            "alert": self.missing_certificate,
            "issuer": self.unknown_ca,
            "self-signed": self.unknown_ca,
        }
        for symptom, advice in advice_by_symptom.items():
            if symptom in reason.lower():
                return advice
        return self.no_connection


FOR_COMMANDS = Advice(
    url_name="--url or PFDF_URL",
    option_prefix="--",
    no_connection="Is `pfdf serve` running, and is --url or PFDF_URL right?",
    bad_token="Give a valid one with --token.",
    unknown_ca="Name its CA with --ca.",
    missing_certificate="It wants a client certificate of its CA: give --cert and --key.",
)

FOR_SCRIPTS = Advice(
    url_name="url",
    option_prefix="",
    no_connection="Is the PFDF running, and is the URL right?",
    bad_token="Pass a valid one as `token`.",
    unknown_ca="Pass its CA's certificate as `ca`.",
    missing_certificate="It wants a client certificate of its CA: pass `cert` and `key`.",
)
