"""Hooks for schemathesis: they aim its requests at real resources, and know the few answers that only look wrong."""

import os
import re
from itertools import count

import schemathesis
from schemathesis import checks
from schemathesis.specs.openapi import checks as openapi_checks

from tests.support.official import AF_FILE, official
from tests.support.server import Client, application, pfd, unique

client, CALLBACK = Client(os.environ["FUZZ_SERVER"]), os.environ["FUZZ_CALLBACK"]
turns, made_meaningful = count(), set()


@schemathesis.hook
def before_call(context, case, kwargs):
    """Most requests get a real resource and meaningful PFDs; the rest go as generated, but for their callback."""
    turn, variables, body = next(turns), case.path_parameters, case.body
    key = unique()
    if turn % 8 and "transactionId" in variables:
        link = client.provision(application(key), af="fuzz")["self"]
        variables |= {"scsAsId": "fuzz", "transactionId": link.rpartition("/")[2]}
    elif turn % 8 and "scsAsId" in variables:
        variables["scsAsId"] = unique("af")
        client.provision(application(key), af=variables["scsAsId"])
    elif turn % 8 and "subscriptionId" in variables:
        variables["subscriptionId"] = client.subscribe(CALLBACK, key).rpartition("/")[2]
    elif turn % 8:
        client.add(app_id=key)
    if turn % 8 and "appId" in variables:
        variables["appId"] = key
    if not isinstance(body, dict):
        return
    for member in ("notifyUri", "notificationDestination"):
        if isinstance(body.get(member), str):
            body[member] = CALLBACK
    if case.method.upper() == "POST" and "pfdDatas" in body:
        body.setdefault("supportedFeatures", "7F")  # The text requires it, though the schema cannot.
    if turn % 4:
        made_meaningful.add(case.id)
        if "appId" in variables:
            make_meaningful(key, body)
        elif isinstance(body.get("pfdDatas"), dict):
            keys = (unique() for _ in count())
            body["pfdDatas"] = {
                key: make_meaningful(key, data) for data, key in zip(body["pfdDatas"].values(), keys, strict=False)
            }


def make_meaningful(key, data):
    """Leaves alone whatever breaks the schema, so that a negative case stays one."""
    if isinstance(data, dict) and isinstance(data.get("externalAppId"), str):
        data["externalAppId"] = key
    if isinstance(data, dict) and isinstance(data.get("pfds"), dict):
        data["pfds"] = data["pfds"] or {"p": pfd()}
        for name, each in data["pfds"].items():
            if isinstance(each, dict) and isinstance(each.get("pfdId"), str):
                each.update(pfdId=name, domainNames=each.get("domainNames", ["example.com"]))
                if isinstance(rules := each.get("flowDescriptions"), list):
                    rules[:] = ["permit out ip from any to any" if isinstance(rule, str) else rule for rule in rules]
    return data


@schemathesis.check
def no_server_error_but_pfd_reports(context, response, case):
    if response.status_code == 501 and is_method_that_the_api_lacks(response):
        return None
    if response.status_code == 500 and response.headers["content-type"] == ["application/json"]:
        return official().check_callback(AF_FILE, "notificationDestination", response.json())
    return checks.not_a_server_error(context, response, case)


@schemathesis.check
def valid_data_accepted_unless_meaningless(context, response, case):
    if response.status_code == 400 and case.id not in made_meaningful and "transactions" in case.path:
        problem = response.json()
        places = [each["param"] for each in problem.get("invalidParams", ())]
        about_pfds = all(re.match(r"(/pfdDatas/[^/]*)?/(externalAppId$|pfds)", place) for place in places)
        if places and about_pfds and re.fullmatch("(MANDATORY|OPTIONAL)_IE_(MISSING|INCORRECT)", problem["cause"]):
            return None
    return openapi_checks.positive_data_acceptance(context, response, case)


@schemathesis.check
def invalid_data_rejected_unless_a_merge_patch(context, response, case):
    """RFC 7396 lets a patch leave members out and null them. Nothing else about it may break the schema."""
    if case.method.upper() == "PATCH" and response.status_code in (200, 204) and isinstance(case.body, dict):
        datas = [case.body] if "appId" in case.path_parameters else case.body.get("pfdDatas", {}).values()
        for data in filter(None, datas):
            pfds = {name: stated(each, pfdId=name) for name, each in data.get("pfds", {}).items() if each is not None}
            official().check_open(AF_FILE, "PfdData", stated({**data, "pfds": pfds}, externalAppId=""))
        if "appId" not in case.path_parameters:
            assert case.body.get("pfdDatas") != {}
            official().check_open(AF_FILE, "PfdManagementPatch", stated({**case.body, "pfdDatas": None}))
        return None
    return openapi_checks.negative_data_rejection(context, response, case)


def stated(patch, **required):
    return required | {name: value for name, value in patch.items() if value is not None}


def is_method_that_the_api_lacks(response):
    """TS 29.500 clause 5.2.7.2 wants 501 for a method that no resource of the API has."""
    methods = {"DELETE", "GET", "OPTIONS", "POST", "PUT"}
    if "/3gpp-pfd-management/" in response.request.url:
        methods.add("PATCH")
    return response.request.method not in methods


def is_the_af_collection(case):
    """Clause 5.11.3.2.3.5 gives it a DELETE, which the official file lacks."""
    return case.path == "/{scsAsId}/transactions"


@schemathesis.check
def unsupported_method_but_delete_of_all(context, response, case):
    if is_the_af_collection(case) and response.request.method == "DELETE":
        assert response.status_code in (204, 404)
        return None
    if is_method_that_the_api_lacks(response):
        assert response.status_code == 501
        return None
    return openapi_checks.unsupported_method(context, response, case)


@schemathesis.check
def allow_header_with_delete_of_all(context, response, case):
    if is_the_af_collection(case) and (response.status_code == 405 or response.request.method == "OPTIONS"):
        assert response.headers["allow"] == ["DELETE, GET, POST"]
        return None
    return openapi_checks.allow_header_conformance(context, response, case)
