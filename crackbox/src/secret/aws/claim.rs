//! Reads what a request says of its signature, from `Authorization` or from the query of a presigned URL.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use http::{HeaderName, header, request};
use time::OffsetDateTime;
use time::format_description::well_known::Iso8601;
use url::form_urlencoded;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const OTHER_ALGORITHM: &str = "only Signature Version 4 with HMAC can be signed again, and not SigV4a";
const INCOMPLETE: &str = "the request's signature lacks a part, or has one that cannot be read";
pub(super) const TOKEN_FIELD: &str = "x-amz-security-token";
/// The parameters that make up a presigned URL of version 4, but for its token.
pub(super) const VERSION_4_PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];
const VERSION_2_PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];
/// S3 takes no longer target, and one that is encoded again must still fit in a URI.
const MAX_TARGET: usize = 16 * 1024;
/// A presigned URL is signed for no longer than this each time that it is used, in case a reply gives it away.
pub(super) const PRESIGNED_LIFE: Duration = Duration::from_secs(300);

pub(super) struct Claim {
    pub(super) signature: String,
    pub(super) version: Version,
}

pub(super) enum Version {
    /// boto3 and version 1 of the AWS CLI still presign S3's URLs this way. `expires` is in Unix time.
    Two {
        expires: u64,
    },
    Four(Scope),
}

/// What a signature of version 4 covers.
#[derive(Clone)]
pub(super) struct Scope {
    pub(super) time: SystemTime,
    /// The same time, as `20260102T030405Z`.
    pub(super) timestamp: String,
    pub(super) region: String,
    pub(super) service: String,
    pub(super) fields: Vec<HeaderName>,
    /// Set for a presigned URL.
    pub(super) expires_in: Option<Duration>,
}

impl Claim {
    /// `None` unless the request names the key `key_id`.
    pub(super) fn read(request: &request::Parts, key_id: &str) -> Result<Option<Self>, &'static str> {
        let names_key = |credential: &str| {
            credential
                .strip_prefix(key_id)
                .is_some_and(|rest| rest.starts_with('/'))
        };
        let authorization = field(request, header::AUTHORIZATION.as_str()).unwrap_or_default();
        let claim = if authorization.contains(key_id) {
            Self::in_head(request, authorization)?
        } else if parameter(request, "X-Amz-Credential").is_some_and(|credential| names_key(&credential)) {
            Self::in_query(request)?
        } else if parameter(request, "AWSAccessKeyId").is_some_and(|id| id == key_id) {
            Self::of_version_2(request).ok_or(INCOMPLETE)?
        } else {
            return Ok(None);
        };
        if request
            .uri
            .path_and_query()
            .is_some_and(|target| target.as_str().len() > MAX_TARGET)
        {
            return Err("the path and query of a signed request may have 16 KiB at most");
        }
        Ok(Some(claim))
    }

    /// The name under which the service is signed for.
    pub(super) fn service(&self) -> &str {
        match &self.version {
            Version::Two { .. } => "s3",
            Version::Four(scope) => &scope.service,
        }
    }

    pub(super) fn is_presigned(&self) -> bool {
        !matches!(&self.version, Version::Four(scope) if scope.expires_in.is_none())
    }

    fn in_head(request: &request::Parts, authorization: &str) -> Result<Self, &'static str> {
        let Some((ALGORITHM, parts)) = authorization.split_once(' ') else {
            return Err(OTHER_ALGORITHM);
        };
        let part = |name: &str| {
            let mut pairs = parts.split(',').filter_map(|part| part.trim().split_once('='));
            pairs
                .find(|(own, _)| *own == name)
                .map(|(_, value)| value)
                .ok_or(INCOMPLETE)
        };
        let timestamp = field(request, "x-amz-date").ok_or(INCOMPLETE)?;
        let scope = Scope::parse(part("Credential")?, timestamp, part("SignedHeaders")?);
        Ok(Self {
            signature: part("Signature")?.into(),
            version: Version::Four(scope.ok_or(INCOMPLETE)?),
        })
    }

    fn in_query(request: &request::Parts) -> Result<Self, &'static str> {
        let part = |name| parameter(request, name).ok_or(INCOMPLETE);
        if part("X-Amz-Algorithm")? != ALGORITHM {
            return Err(OTHER_ALGORITHM);
        }
        let scope = Scope::parse(
            &part("X-Amz-Credential")?,
            &part("X-Amz-Date")?,
            &part("X-Amz-SignedHeaders")?,
        );
        let mut scope = scope.ok_or(INCOMPLETE)?;
        let seconds = part("X-Amz-Expires")?.parse().map_err(|_| INCOMPLETE)?;
        scope.expires_in = Some(Duration::from_secs(seconds));
        Ok(Self {
            signature: part("X-Amz-Signature")?.into(),
            version: Version::Four(scope),
        })
    }

    fn of_version_2(request: &request::Parts) -> Option<Self> {
        let expires = parameter(request, "Expires")?.parse().ok()?;
        Some(Self {
            signature: parameter(request, "Signature")?.into(),
            version: Version::Two { expires },
        })
    }
}

impl Scope {
    /// `credential` is `KEY/DATE/REGION/SERVICE/aws4_request`.
    fn parse(credential: &str, timestamp: &str, fields: &str) -> Option<Self> {
        let mut parts = credential.rsplit('/');
        let (Some("aws4_request"), Some(service), Some(region)) = (parts.next(), parts.next(), parts.next()) else {
            return None;
        };
        // Both are repeated in errors and in a header.
        let is_name = |text: &str| {
            text.len() <= 64
                && text
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        let is_basic_form = timestamp.len() == "20260102T030405Z".len() && timestamp.ends_with('Z');
        if !(is_name(service) && is_name(region) && is_basic_form) {
            return None;
        }
        let mut fields: Vec<HeaderName> = fields.split(';').map(|name| name.parse().ok()).collect::<Option<_>>()?;
        // A name that is listed many times would have its value copied as often.
        fields.sort_by(|first, second| first.as_str().cmp(second.as_str()));
        fields.dedup();
        let time = OffsetDateTime::parse(timestamp, &Iso8601::DEFAULT).ok()?;
        Some(Self {
            time: SystemTime::UNIX_EPOCH + Duration::from_secs(time.unix_timestamp().try_into().ok()?),
            timestamp: timestamp.into(),
            region: region.into(),
            service: service.into(),
            fields,
            expires_in: None,
        })
    }
}

/// Removes the sandbox's signature, key and token.
pub(super) fn take_off(request: &mut request::Parts) -> Result<(), &'static str> {
    let is_version_2 = parameter(request, "AWSAccessKeyId").is_some();
    request.headers.remove(header::AUTHORIZATION);
    request.headers.remove(TOKEN_FIELD);
    let target = target_without(request, |name| {
        name.eq_ignore_ascii_case(TOKEN_FIELD)
            || VERSION_4_PARAMETERS.contains(&name)
            || (is_version_2 && VERSION_2_PARAMETERS.contains(&name))
    });
    set_target(request, target)
}

pub(super) fn add_parameters<'a>(
    request: &mut request::Parts,
    parameters: impl Iterator<Item = (&'a str, &'a str)>,
) -> Result<(), &'static str> {
    let added = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(parameters)
        .finish();
    if added.is_empty() {
        return Ok(());
    }
    let path = request.uri.path();
    let target = match request.uri.query() {
        Some(query) => format!("{path}?{query}&{added}"),
        None => format!("{path}?{added}"),
    };
    set_target(request, target)
}

fn set_target(request: &mut request::Parts, target: String) -> Result<(), &'static str> {
    let mut uri = request.uri.clone().into_parts();
    uri.path_and_query = Some(target.try_into().map_err(|_| INCOMPLETE)?);
    request.uri = uri.try_into().map_err(|_| INCOMPLETE)?;
    Ok(())
}

/// The path and query, without some parameters. The others keep their spelling.
pub(super) fn target_without(request: &request::Parts, is_unwanted: impl Fn(&str) -> bool) -> String {
    let path = request.uri.path();
    let pairs = request.uri.query().into_iter().flat_map(|query| query.split('&'));
    let kept: Vec<_> = pairs
        .filter(|pair| !is_unwanted(pair.split('=').next().unwrap_or_default()))
        .collect();
    if kept.is_empty() {
        path.into()
    } else {
        format!("{path}?{}", kept.join("&"))
    }
}

pub(super) fn parameters(request: &request::Parts) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
}

pub(super) fn parameter<'a>(request: &'a request::Parts, name: &str) -> Option<Cow<'a, str>> {
    parameters(request).find(|(own, _)| own == name).map(|(_, value)| value)
}

pub(super) fn field<'a>(request: &'a request::Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name)?.to_str().ok()
}
