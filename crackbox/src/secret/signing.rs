//! Recognises the keys that a client signs with. Such a key is never sent, so there is nothing to swap.

use crackbox_policy::{Hosts, Rule};

use super::Secret;

const AWS_KEY: &str = "an AWS secret key";
const AZURE_KEY: &str = "an Azure account key";
const PRIVATE_KEY: &str = "a private key";
const SIGNING_KEY: &str = "a signing key";

/// Words of a variable's name, and the kind of key that they stand for.
const NAMES: [(&str, &str); 20] = [
    ("SECRET_ACCESS_KEY", AWS_KEY),
    ("AWS_SECRET", AWS_KEY),
    ("S3_SECRET", AWS_KEY),
    ("MINIO_SECRET_KEY", AWS_KEY),
    ("AZURE_STORAGE_KEY", AZURE_KEY),
    ("STORAGE_ACCESS_KEY", AZURE_KEY),
    ("STORAGE_ACCOUNT_KEY", AZURE_KEY),
    ("AZURE_ACCOUNT_KEY", AZURE_KEY),
    ("COSMOS_KEY", AZURE_KEY),
    ("PRIVATE_KEY", PRIVATE_KEY),
    ("SSH_KEY", PRIVATE_KEY),
    ("GPG_KEY", PRIVATE_KEY),
    ("ACCESS_KEY_SECRET", SIGNING_KEY),
    ("ACCESS_TOKEN_SECRET", SIGNING_KEY),
    ("CONSUMER_SECRET", SIGNING_KEY),
    ("HMAC", SIGNING_KEY),
    ("JWT_SECRET", SIGNING_KEY),
    ("SIGNING", SIGNING_KEY),
    ("TENCENTCLOUD_SECRET_KEY", SIGNING_KEY),
    ("WEBHOOK_SECRET", SIGNING_KEY),
];
/// The domains whose APIs take signed requests.
const DOMAINS: [(&str, &str); 9] = [
    ("amazonaws.com", AWS_KEY),
    ("amazonaws.com.cn", AWS_KEY),
    ("api.aws", AWS_KEY),
    ("core.windows.net", AZURE_KEY),
    ("documents.azure.com", AZURE_KEY),
    ("servicebus.windows.net", AZURE_KEY),
    ("digitaloceanspaces.com", SIGNING_KEY),
    ("r2.cloudflarestorage.com", SIGNING_KEY),
    ("wasabisys.com", SIGNING_KEY),
];
/// How the labels of those services under the domains start that take a key as it is, or are a customer's own server.
const SERVICES_WITH_PLAIN_KEYS: [&str; 8] = [
    "appsync-api",
    "bedrock",
    "codeartifact",
    "compute",
    "dkr",
    "elb",
    "execute-api",
    "git-codecommit",
];
/// The base64 of an AWS secret key's 30 bytes, and of an Azure account key's 64.
const AWS_KEY_LENGTH: usize = 40;
const AZURE_KEY_LENGTH: usize = 88;

impl Secret {
    /// What to tell the user if this looks like a key that signs requests. It never holds the value.
    pub fn signing_warning(&self) -> Option<String> {
        if self.options.aws.is_some() {
            return None;
        }
        let name = &self.name;
        let kind = kind_of(name, self.value.expose(), &self.scopes)?;
        let mend = match kind {
            AWS_KEY => "use --aws, which signs them again outside the sandbox",
            _ => "use a token that is sent as it is, or pass a short-lived key with --env",
        };
        Some(format!(
            "{name} looks like {kind}, which signs requests and is never sent, so it cannot be swapped and the signatures \
             will be wrong; {mend}"
        ))
    }
}

pub(super) fn is_private_key(value: &str) -> bool {
    value.contains("PRIVATE KEY-----") || value.contains("PRIVATE KEY BLOCK-----")
}

fn kind_of(name: &str, value: &str, scopes: &[Rule]) -> Option<&'static str> {
    let words = format!("_{}_", name.to_ascii_uppercase());
    let has_words = |wanted: &str| words.contains(&format!("_{wanted}_"));
    if let Some((_, kind)) = NAMES.into_iter().find(|(wanted, _)| has_words(wanted)) {
        return Some(kind);
    }
    if let Some(kind) = kind_by_shape(value) {
        return Some(kind);
    }
    // The same hosts take bearer tokens, and URLs that were signed beforehand.
    let is_token = has_words("TOKEN") || value.starts_with("eyJ") || value.contains("sig=");
    if is_token {
        return None;
    }
    scopes.iter().find_map(kind_by_host)
}

fn kind_by_shape(value: &str) -> Option<&'static str> {
    let digits = value.trim_end_matches('=');
    let is_base64 = digits
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte));
    // A PEM file is often put in base64 to make one line of it. These digits are its `-----BEGIN`.
    if is_private_key(value) || value.starts_with("LS0tLS1CRUdJT") {
        return Some(PRIVATE_KEY);
    }
    let is_connection_string = value.contains("AccountKey=") || value.contains("SharedAccessKey=");
    if is_connection_string || (is_base64 && value.len() == AZURE_KEY_LENGTH && value.ends_with("==")) {
        return Some(AZURE_KEY);
    }
    // Many tokens are 40 letters and digits, so only a sign among them counts.
    if is_base64 && value.len() == AWS_KEY_LENGTH && digits == value && value.contains(['+', '/']) {
        return Some(AWS_KEY);
    }
    value.starts_with("whsec_").then_some(SIGNING_KEY)
}

fn kind_by_host(scope: &Rule) -> Option<&'static str> {
    let (Hosts::Exact(host) | Hosts::Below(host)) = scope.hosts() else {
        return None;
    };
    let takes_plain_keys = |label: &str| {
        SERVICES_WITH_PLAIN_KEYS
            .iter()
            .any(|service| label.starts_with(service))
    };
    if host.as_str().split('.').any(takes_plain_keys) {
        return None;
    }
    let dotted = format!(".{host}");
    let (_, kind) = DOMAINS
        .into_iter()
        .find(|(domain, _)| dotted.ends_with(&format!(".{domain}")))?;
    Some(kind)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signing_key_is_known_by_its_name_its_shape_or_its_host() {
        let azure = format!("{}==", "Ab1".repeat(29).split_at(86).0);
        for (name, value, host, kind) in [
            ("AWS_SECRET_ACCESS_KEY", "made-up", "api.test", Some(AWS_KEY)),
            ("app_private_key", "made-up", "api.test", Some(PRIVATE_KEY)),
            (
                "KEY",
                "made/up+0123456789abcdefghijABCDEFGHIJ01",
                "api.test",
                Some(AWS_KEY),
            ),
            ("KEY", &azure, "api.test", Some(AZURE_KEY)),
            ("KEY", "AccountName=a;AccountKey=made-up", "api.test", Some(AZURE_KEY)),
            (
                "KEY",
                r"-----BEGIN RSA PRIVATE KEY-----\nmade-up",
                "api.test",
                Some(PRIVATE_KEY),
            ),
            ("KEY", "made-up", "*.s3.eu-west-1.amazonaws.com", Some(AWS_KEY)),
            ("KEY", "made-up", "mine.blob.core.windows.net", Some(AZURE_KEY)),
            ("STRIPE_SECRET_KEY", "sk_live_made_up", "api.stripe.com", None),
            ("KEY", "0123456789abcdef0123456789abcdef01234567", "api.test", None),
            ("KEY", "made-up", "abc.execute-api.eu-west-1.amazonaws.com", None),
            ("KEY", "made-up", "bedrock-runtime.us-east-1.amazonaws.com", None),
            ("SAS", "sv=2024&sig=made-up", "mine.blob.core.windows.net", None),
            ("KEY", "made-up", "notamazonaws.com", None),
        ] {
            let scopes = [Rule::parse_secret_scope(host).unwrap()];
            assert_eq!(kind_of(name, value, &scopes), kind, "{name} {value} {host}");
        }
    }
}
