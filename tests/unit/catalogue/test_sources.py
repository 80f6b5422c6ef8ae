"""Providers' address files, as they publish them."""

import json
import re

from pfdf.catalogue.reading import read_catalogue
from tests.support.checkout import ROOT
from tests.support.official import reference_folder

FILES = {
    "aws": "aws-ip-ranges.json",
    "google": "google-cloud-ip-ranges.json",
    "azure": "microsoft-azure-ip-ranges.json",
    "microsoft-365": "microsoft-365.json",
}


def taking(source, select="all", key="a", **more):
    return json.dumps({key: {"from": [{"source": source, **({"select": select} if select else {}), **more}]}})


def listed(data, member="flowDescriptions"):
    return sorted(entry for each in data["pfds"].values() for entry in each.get(member, ()))


def rules(networks, protocol="ip", ports=""):
    return sorted(f"permit out {protocol} from {each}{ports} to assigned" for each in set(networks))


def example(name, tmp_path):
    """It reads the sample in place of the provider's address."""
    path = reference_folder("PFDF_SAMPLES") / "providers" / FILES[name]
    text = (ROOT / "examples" / "providers" / f"{name}.yaml").read_text()
    text = re.sub(r"(source: (&\w+ )?)[^*\s]\S+", lambda found: found[1] + str(path), text)
    assert "://" not in text
    (tmp_path / "example.yaml").write_text(text)
    return read_catalogue(tmp_path / "example.yaml").applications, json.loads(path.read_bytes())


def test_aws(tmp_path):
    found, published = example("aws", tmp_path)
    items = [each for each in published["prefixes"] + published["ipv6_prefixes"] if each["service"] == "S3"]
    networks = [each.get("ip_prefix") or each["ipv6_prefix"] for each in items if each["region"] == "eu-west-1"]
    assert listed(found["s3-ireland"]) == rules(networks, ports=" 443")


def test_google(tmp_path):
    found, published = example("google", tmp_path)
    items = [each for each in published["prefixes"] if each["scope"] == "europe-west1"]
    assert listed(found["google-cloud-belgium"]) == rules(e.get("ipv4Prefix") or e["ipv6Prefix"] for e in items)


def test_azure(tmp_path):
    found, published = example("azure", tmp_path)
    (tag,) = (each for each in published["values"] if each["name"] == "Storage.WestEurope")
    assert listed(found["azure-storage-west-europe"]) == rules(tag["properties"]["addressPrefixes"])


def test_microsoft_365(tmp_path):
    found, published = example("microsoft-365", tmp_path)
    mail = [each for each in published if each["serviceArea"] == "Exchange"]
    assert listed(found["exchange-online"]) == rules(net for each in mail for net in each.get("ips", ()))
    assert listed(found["exchange-online"], "domainNames") == sorted({u for each in mail for u in each.get("urls", ())})
    media = [each for each in published if each["serviceArea"] == "Skype" and "udpPorts" in each]
    assert listed(found["teams-media"]) == rules((net for each in media for net in each["ips"]), 17, " 3478-3481")


def test_addresses_names_and_urls_are_told_apart(read):
    published = {"all": ["192.0.2.0/24", ["A.example", "*.b.example"], None, "https://c.example/x"]}
    found = read({"t.json": taking("p.json", ports=[80, 443], protocol="tcp"), "p.json": json.dumps(published)})
    assert list(found.applications) == ["a"]  # The source beside it is no application.
    pfds = found.applications["a"]["pfds"]
    assert pfds["flows"]["flowDescriptions"] == rules(["192.0.2.0/24"], 6, " 80") + rules(["192.0.2.0/24"], 6, " 443")
    assert pfds["domains-tcp-80-443"]["domainNames"] == ["a.example", "*.b.example"]
    assert pfds["urls-tcp-80-443"]["urls"] == ["https://c.example/x"]
    assert pfds["urls-tcp-80-443"]["flowDescriptions"] == rules(["any"], 6, " 80") + rules(["any"], 6, " 443")
