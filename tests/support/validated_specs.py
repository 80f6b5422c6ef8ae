"""Lets forked servers skip Connexion's check of the OpenAPI documents that have passed it already.

That check is half of what a forked server's start costs, and its result depends only on the document. Importing this
module runs it once on the bundled documents. Any other document is checked as usual. `forked.py` imports this in the
process from which it forks, so a server that is started from scratch is not affected.
"""

import orjson
from connexion.spec import OpenAPISpecification, Specification

from pfdf.openapi.release import Release
from pfdf.web.binding import for_routing

_validate = OpenAPISpecification._validate_spec
_valid_documents = set()


def _validate_once(document):
    content = orjson.dumps(document, option=orjson.OPT_SORT_KEYS | orjson.OPT_NON_STR_KEYS)
    if content not in _valid_documents:
        _validate(document)
        _valid_documents.add(content)


OpenAPISpecification._validate_spec = staticmethod(_validate_once)
for bundled_document in Release.load(None).documents.values():
    Specification.load(for_routing(bundled_document))
