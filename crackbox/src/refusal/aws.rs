//! A refusal in the form that an AWS SDK expects of an error, so that it shows the reason and does not try again.

use http::{header, request};

use super::Refusal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    S3,
    Ec2,
    /// That of STS, IAM and the other services that are called with a form.
    Query,
    Json,
}

impl Dialect {
    /// `service` is the name that the request is signed for, if that could be read.
    pub(crate) fn of(request: &request::Parts, service: Option<&str>) -> Self {
        let content_type = request.headers.get(header::CONTENT_TYPE);
        let has_type = |word| content_type.is_some_and(|value| value.to_str().is_ok_and(|text| text.contains(word)));
        match service {
            Some("s3" | "s3express") => Self::S3,
            Some("ec2") => Self::Ec2,
            _ if has_type("urlencoded") => Self::Query,
            None if !has_type("json") => Self::S3,
            _ => Self::Json,
        }
    }

    pub(crate) fn refusal(self, why: impl Into<String>) -> Refusal {
        Refusal::Aws(why.into(), self)
    }

    /// The body of the reply, and its type.
    pub(super) fn error(self, explanation: &str) -> (String, &'static str) {
        let message = format!("crackbox {}", explanation.trim_end());
        let escaped = message.replace('&', "&amp;").replace('<', "&lt;");
        let error = format!("<Error><Code>AccessDenied</Code><Message>{escaped}</Message></Error>");
        match self {
            Self::S3 => (error, "application/xml"),
            Self::Ec2 => (format!("<Response><Errors>{error}</Errors></Response>"), "text/xml"),
            Self::Query => (format!("<ErrorResponse>{error}</ErrorResponse>"), "text/xml"),
            Self::Json => {
                let error = serde_json::json!({"__type": "AccessDeniedException", "message": message});
                (error.to_string(), "application/json")
            }
        }
    }
}
