# Written by `make regenerate`. Do not edit.
"""Every operation, as (API, method, path, operationId)."""

OPERATIONS: list[tuple[str, str, str, str | None]] = [
    ("af", "GET", "/{scsAsId}/transactions", "FetchAllPFDManagementTransactions"),
    ("af", "POST", "/{scsAsId}/transactions", "CreatePFDManagementTransaction"),
    ("af", "DELETE", "/{scsAsId}/transactions", "DeleteAllPFDManagementTransactions"),
    ("af", "GET", "/{scsAsId}/transactions/{transactionId}", "FetchIndPFDManagementTransaction"),
    ("af", "PUT", "/{scsAsId}/transactions/{transactionId}", "UpdateIndPFDManagementTransaction"),
    ("af", "DELETE", "/{scsAsId}/transactions/{transactionId}", "DeleteIndPFDManagementTransaction"),
    ("af", "PATCH", "/{scsAsId}/transactions/{transactionId}", "ModifyIndPFDManagementTransaction"),
    ("af", "GET", "/{scsAsId}/transactions/{transactionId}/applications/{appId}", "FetchIndApplicationPFDManagement"),
    ("af", "PUT", "/{scsAsId}/transactions/{transactionId}/applications/{appId}", "UpdateIndApplicationPFDManagement"),
    (
        "af",
        "DELETE",
        "/{scsAsId}/transactions/{transactionId}/applications/{appId}",
        "DeleteIndApplicationPFDManagement",
    ),
    (
        "af",
        "PATCH",
        "/{scsAsId}/transactions/{transactionId}/applications/{appId}",
        "ModifyIndApplicationPFDManagement",
    ),
    ("smf", "GET", "/applications", "Nnef_PFDmanagement_AllFetch"),
    ("smf", "POST", "/applications/partialpull", "Nnef_PFDmanagement_AppFetchPartialUpdate"),
    ("smf", "GET", "/applications/{appId}", "Nnef_PFDmanagement_IndAppFetch"),
    ("smf", "POST", "/subscriptions", "Nnef_PFDmanagement_CreateSubscr"),
    ("smf", "PUT", "/subscriptions/{subscriptionId}", "Nnef_PFDmanagement_ModifySubscr"),
    ("smf", "DELETE", "/subscriptions/{subscriptionId}", "Nnef_PFDmanagement_Unsubscribe"),
    ("smf", "GET", "/applications/retrievalpull", "Nnef_PFDmanagement_PullFetch"),
    ("nwdaf", "POST", "/notifications/{secret}", "NotifyPfdDetermination"),
]
