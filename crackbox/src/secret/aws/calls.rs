//! Which services a sandbox may sign for, and the calls among them that would hand it credentials of its own.

use std::collections::BTreeSet;

use crackbox_policy::{Rule, Target};
use http::{header, request};
use percent_encoding::percent_decode_str;
use url::form_urlencoded;

use super::claim::parameters;
use super::payload::is_s3;

/// A request makes one call, but text in its body may look like the name of another.
const MAX_ACTIONS: usize = 64;
/// The only calls of STS that give no credentials. Any other, and so any that is yet to come, must be named.
const HARMLESS_OF_STS: [&str; 3] = ["DecodeAuthorizationMessage", "GetAccessKeyInfo", "GetCallerIdentity"];
/// By service, the calls that return a key, a token or a password, or set one that the caller chose. `=WORD` is a
/// segment that only this call's path has.
const GIVE_CREDENTIALS: &[(&str, &str)] = &[
    ("account-access", "GetRoleCredentials=credentials"),
    ("acm", "ExportCertificate"),
    ("airflow", "CreateCliToken=clitoken CreateWebLoginToken=webtoken"),
    (
        "athena",
        "CreatePresignedNotebookUrl=presigned-notebook-url GetSessionEndpoint=endpoint",
    ),
    ("awsssoportal", "GetRoleCredentials=credentials"),
    (
        "bedrock-agentcore",
        "GetResourceApiKey=api-key GetResourceOauth2Token=oauth2 GetResourcePaymentToken=payment",
    ),
    ("cloudwatch", "GetSpaceCredentialsForOrganization GetSpaceDataAccess"),
    ("codeartifact", "GetAuthorizationToken=authorization-token"),
    ("codepipeline", "GetJobDetails GetThirdPartyJobDetails PollForJobs"),
    (
        "cognito-identity",
        "GetCredentialsForIdentity GetOpenIdTokenForDeveloperIdentity",
    ),
    (
        "cognito-idp",
        "AdminInitiateAuth AdminRespondToAuthChallenge GetClientToken",
    ),
    ("connect", "GetFederationToken=federate"),
    ("credentialbroker", "GetOAuthToken=oauth2 StartOAuthSession"),
    (
        "datazone",
        "GetConnection=connections GetEnvironmentCredentials=credentials",
    ),
    (
        "deadline",
        "AssumeRoleForRead=read-roles AssumeFleetRoleForWorker=fleet-roles AssumeQueueRoleForUser=user-roles \
         AssumeQueueRoleForWorker=queue-roles",
    ),
    ("ec2", "CreateKeyPair"),
    ("ecr", "GetAuthorizationToken"),
    ("ecr-public", "GetAuthorizationToken"),
    ("eks-auth", "AssumeRoleForPodIdentity=assume-role-for-pod-identity"),
    ("elasticmapreduce", "GetClusterSessionCredentials GetSessionEndpoint"),
    ("emr-containers", "GetManagedEndpointSessionCredentials=credentials"),
    ("emr-serverless", "GetSessionEndpoint=endpoint"),
    (
        "gamelift",
        "CreateBuild GetComputeAccess GetComputeAuthToken GetInstanceAccess RequestUploadCredentials",
    ),
    ("glue", "GetSessionEndpoint"),
    (
        "iam",
        "CreateAccessKey CreateLoginProfile CreateServiceSpecificCredential ResetServiceSpecificCredential \
         UpdateLoginProfile UploadSSHPublicKey UploadSigningCertificate",
    ),
    (
        "iot",
        "CreateKeysAndCertificate=keys-and-certificate CreateProvisioningClaim=provisioning-claim",
    ),
    (
        "lakeformation",
        "AssumeDecoratedRoleWithSAML GetTemporaryDataLocationCredentials GetTemporaryGlueFunctionCredentials \
         GetTemporaryGluePartitionCredentials GetTemporaryGlueTableCredentials",
    ),
    (
        "lambda",
        "CreateMicrovmAuthToken=auth-token CreateMicrovmShellAuthToken=shell-auth-token",
    ),
    ("license-manager", "CreateToken GetAccessToken"),
    (
        "lightsail",
        "CreateBucketAccessKey CreateKeyPair DownloadDefaultKeyPair GetInstanceAccessDetails",
    ),
    ("redshift", "GetClusterCredentials GetClusterCredentialsWithIAM"),
    ("redshift-serverless", "GetCredentials"),
    (
        "sagemaker",
        "CreatePresignedDomainUrl CreatePresignedNotebookInstanceUrl",
    ),
    ("signin", "CreateToken=token"),
    ("ssm", "CreateActivation GetAccessToken"),
    ("sso-oauth", "CreateTokenWithIAM=token"),
];

/// What `--aws` and `--aws-endpoint` permit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Grant {
    /// The names under which they are signed for.
    pub(crate) services: BTreeSet<String>,
    /// Each is `service:call`, in lower case.
    pub(crate) calls: BTreeSet<String>,
    pub(crate) plain_http: Vec<Rule>,
}

impl Grant {
    pub(super) fn takes_plain_http(&self, target: &Target) -> bool {
        self.plain_http.iter().any(|scope| scope.covers(target))
    }

    pub(super) fn check_service(&self, service: &str) -> Result<(), String> {
        if self.services.contains(service) {
            return Ok(());
        }
        Err(format!(
            "the AWS keys are not lent for the service {service}; add --aws {service}"
        ))
    }

    /// `content` is the body, unless that is an upload.
    pub(super) fn check_call(
        &self,
        service: &str,
        request: &request::Parts,
        content: Option<&[u8]>,
    ) -> Result<(), String> {
        let unnamed = |call: &String| !self.calls.contains(&call.to_ascii_lowercase());
        match giving_credentials(service, request, content)?.into_iter().find(unnamed) {
            Some(call) => Err(format!(
                "{call} could hand the sandbox real credentials; to permit it, add --aws {call}"
            )),
            None => Ok(()),
        }
    }
}

/// Each such call that the origin might take the request for, as `service:Call`.
fn giving_credentials(
    service: &str,
    request: &request::Parts,
    content: Option<&[u8]>,
) -> Result<Vec<String>, &'static str> {
    let path = percent_decode_str(request.uri.path())
        .decode_utf8_lossy()
        .to_ascii_lowercase();
    let listed = GIVE_CREDENTIALS
        .iter()
        .find(|(own, _)| *own == service)
        .map(|(_, calls)| *calls);
    let is_guarded = service == "sts" || is_s3(service) || listed.is_some();
    if !is_guarded {
        return Ok(Vec::new());
    }
    if content.is_some_and(|content| !content.is_empty()) && request.headers.contains_key(header::CONTENT_ENCODING) {
        return Err("the body is compressed, so the call that it makes cannot be told");
    }
    let actions = actions(request, content.unwrap_or_default())?;
    let mut found = Vec::new();
    if service == "sts" && (actions.is_empty() || path != "/") {
        return Err("the request does not plainly say which call of STS it makes");
    }
    // One server may be both, and need not look at which of the two a request is signed for.
    if service == "sts" || is_s3(service) {
        let others = actions
            .iter()
            .filter(|action| !HARMLESS_OF_STS.contains(&action.as_str()));
        found.extend(others.map(|action| format!("sts:{}", shown(action))));
    }
    if is_s3(service) {
        found.extend(call_of_s3(request, &path).map(|call| format!("{service}:{call}")));
    }
    for entry in listed.unwrap_or_default().split_whitespace() {
        let (call, segment) = entry.split_once('=').unwrap_or((entry, entry));
        let is_in_path = path.split(['/', ';']).any(|own| own.eq_ignore_ascii_case(segment));
        if is_in_path || actions.iter().any(|action| action.eq_ignore_ascii_case(call)) {
            found.push(format!("{service}:{call}"));
        }
    }
    Ok(found)
}

fn call_of_s3(request: &request::Parts, path: &str) -> Option<&'static str> {
    if parameters(request).any(|(name, _)| name.eq_ignore_ascii_case("session")) {
        Some("CreateSession")
    } else if path.contains("/accessgrantsinstance") && path.contains("/dataaccess") {
        Some("GetDataAccess")
    } else if path.trim_start_matches('/').starts_with("minio/admin/") {
        Some("MinioAdmin")
    } else {
        None
    }
}

/// Every name of a call in the query, in the body when it is read as a form, and in `X-Amz-Target`. Servers differ on
/// which of several counts, and on whether the body's declared type matters.
fn actions(request: &request::Parts, content: &[u8]) -> Result<Vec<String>, &'static str> {
    let query = request.uri.query().unwrap_or_default().as_bytes();
    let pieces = [query, content]
        .into_iter()
        .flat_map(|text| text.split(|byte| *byte == b';'));
    let is_action = |name: &str| {
        ["action", "operation"]
            .iter()
            .any(|own| name.trim().eq_ignore_ascii_case(own))
    };
    let pairs = pieces
        .flat_map(form_urlencoded::parse)
        .filter(|(name, _)| is_action(name));
    let mut texts: Vec<_> = pairs.map(|(_, value)| value).take(MAX_ACTIONS + 1).collect();
    let targets = request.headers.get_all("x-amz-target").iter();
    texts.extend(targets.map(|value| String::from_utf8_lossy(value.as_bytes())));
    let names = texts.iter().flat_map(|text| text.split(',')).take(MAX_ACTIONS + 1);
    let names = Vec::from_iter(names.map(|name| name.rsplit(['.', '#']).next().unwrap_or_default().trim().to_owned()));
    if names.len() > MAX_ACTIONS {
        return Err("the request names more calls than can be judged");
    }
    Ok(names)
}

/// People paste the advice into a shell, so only a plain name is repeated.
fn shown(action: &str) -> &str {
    let is_plain = (1..=64).contains(&action.len()) && action.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_plain { action } else { "_" }
}
