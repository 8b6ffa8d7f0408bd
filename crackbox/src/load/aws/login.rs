//! The keys of the user's AWS profile, as one renewable value: its lines are the key's id, the secret key, and any token.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use time::OffsetDateTime;
use zeroize::Zeroizing;

use super::profile::{Files, Profile};
use crate::load::opener::Opener;
use crate::load::sources::{ChangeWatch, OutsideCommand};
use crate::secret::{Lease, SecretValue, Source, SourceError};

/// Keys are renewed this long before they expire, or halfway if they last less than twice that.
const MARGIN: Duration = Duration::from_secs(300);
/// A profile with one of these gets its keys from AWS, in ways that the AWS CLI knows and keeps the caches of.
const LEFT_TO_THE_CLI: [&str; 5] = [
    "login_session",
    "role_arn",
    "sso_session",
    "sso_start_url",
    "web_identity_token_file",
];
/// Keeps the SDKs in a command from asking a metadata address.
const NO_METADATA: &str = "export AWS_EC2_METADATA_DISABLED=true; \
    unset AWS_CONTAINER_CREDENTIALS_FULL_URI AWS_CONTAINER_CREDENTIALS_RELATIVE_URI;";
/// How many `source_profile`s are followed.
const MAX_CHAIN: usize = 16;

/// Keys that are written in one of the two files. Tools that log in by SAML or MFA replace them there.
struct WrittenKeys {
    files: Files,
    opener: Arc<dyn Opener>,
    watches: [ChangeWatch; 2],
    kind: Kind,
}

/// Keys that a command prints.
struct PrintedKeys {
    command: OutsideCommand,
    kind: Kind,
}

/// Whether the first keys had a session token. The sandbox was given its variables by that, so it cannot change.
#[derive(Default)]
struct Kind(OnceLock<bool>);

/// What a `credential_process` prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    version: u8,
    access_key_id: Zeroizing<String>,
    secret_access_key: Zeroizing<String>,
    session_token: Option<Zeroizing<String>>,
    #[serde(default, with = "time::serde::rfc3339::option")]
    expiration: Option<OffsetDateTime>,
}

/// The source for the profile that the environment chooses. The order is that of the AWS CLI.
pub(super) fn source(files: &Files, opener: &Arc<dyn Opener>) -> Result<Box<dyn Source>> {
    let name = &files.profile_name;
    let profiles = files.read(name, &**opener)?;
    let [in_credentials, in_config] = &profiles;
    let line = if LEFT_TO_THE_CLI.iter().any(|key| setting(&profiles, key).is_some()) {
        refuse_metadata(files, &**opener)?;
        let quoted = name.replace('\'', r"'\''");
        format!("aws configure export-credentials --format process --profile '{quoted}'")
    } else if let Some(line) = setting(&profiles, "credential_process")
        && in_credentials.get("aws_access_key_id").is_none()
    {
        line.into()
    } else if in_credentials
        .get("aws_access_key_id")
        .or(in_config.get("aws_access_key_id"))
        .is_some()
    {
        return Ok(Box::new(WrittenKeys {
            files: files.clone(),
            opener: opener.clone(),
            watches: Default::default(),
            kind: Kind::default(),
        }));
    } else {
        bail!(
            "there are no AWS keys in the environment or in the profile {name:?}; run `aws configure`, or set AWS_PROFILE"
        );
    };
    for file in [&files.config, &files.credentials] {
        ensure!(
            !(file.exists() && opener.is_in_reach(file)),
            "the profile {name:?} needs a command, and a sandbox can write {}; keep that where no sandbox writes",
            file.display()
        );
    }
    Ok(Box::new(PrintedKeys {
        command: OutsideCommand::new(&format!("{NO_METADATA} {line}"), opener),
        kind: Kind::default(),
    }))
}

/// Of the same key in both files, that in the file of credentials counts.
pub(super) fn setting<'a>(profiles: &'a [Profile; 2], key: &str) -> Option<&'a str> {
    profiles.iter().find_map(|profile| profile.get(key))
}

/// A machine's own role is nothing that the user chose to lend.
fn refuse_metadata(files: &Files, opener: &dyn Opener) -> Result<()> {
    let mut name = files.profile_name.clone();
    for _ in 0..MAX_CHAIN {
        let profiles = files.read(&name, opener)?;
        ensure!(
            setting(&profiles, "credential_source").is_none_or(|source| source.eq_ignore_ascii_case("Environment")),
            "the profile {name:?} takes its keys from a metadata address, which crackbox never asks; export them yourself"
        );
        match setting(&profiles, "source_profile") {
            Some(next) if next != name => name = next.into(),
            _ => return Ok(()),
        }
    }
    bail!("the source_profile of {name:?} leads in a circle")
}

impl Source for WrittenKeys {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        self.watches[0].note(&self.files.credentials);
        self.watches[1].note(&self.files.config);
        let name = &self.files.profile_name;
        let profiles = self.files.read(name, &*self.opener);
        let profiles = profiles.map_err(|error| SourceError::new(format!("{error:#}")))?;
        let profile = profiles
            .iter()
            .find(|profile| profile.get("aws_access_key_id").is_some());
        let get = |key| profile.and_then(|profile| profile.get(key));
        let (Some(id), Some(secret)) = (get("aws_access_key_id"), get("aws_secret_access_key")) else {
            let fault = format!("the profile {name:?} needs both aws_access_key_id and aws_secret_access_key");
            return Err(SourceError::new(fault));
        };
        let token = get("aws_session_token").or(get("aws_security_token"));
        Ok(Lease::new(self.kind.joined(id, secret, token)?, None))
    }

    fn has_changed(&self) -> Option<bool> {
        Some(self.watches[0].has_changed(&self.files.credentials) || self.watches[1].has_changed(&self.files.config))
    }
}

impl Source for PrintedKeys {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let output = self.command.run()?;
        // The parser's message could quote a key.
        let printed = serde_json::from_str(output.expose())
            .ok()
            .filter(|printed: &Printed| printed.version == 1);
        let printed = printed.ok_or_else(|| {
            SourceError::new("its command must print JSON with Version 1, AccessKeyId and SecretAccessKey")
        })?;
        let token = printed
            .session_token
            .as_ref()
            .map(|token| token.as_str())
            .filter(|token| !token.is_empty());
        let value = self
            .kind
            .joined(&printed.access_key_id, &printed.secret_access_key, token)?;
        let Some(expiration) = printed.expiration else {
            return Ok(Lease::new(value, None));
        };
        let life = SystemTime::from(expiration).duration_since(SystemTime::now());
        let life = life.map_err(|_| SourceError::new("its command printed keys that have expired; log in again"))?;
        Ok(Lease {
            value,
            renew_in: Some(life.saturating_sub(MARGIN).max(life / 2)),
            usable_for: life,
        })
    }
}

impl Kind {
    fn joined(&self, id: &str, secret: &str, token: Option<&str>) -> Result<SecretValue, SourceError> {
        let lines: Vec<_> = [id, secret].into_iter().chain(token).map(str::trim).collect();
        if lines
            .iter()
            .any(|line| line.is_empty() || !SecretValue::new(line).fits_in_header())
        {
            return Err(SourceError::new("each of the keys must be one line of at most 16 KiB"));
        }
        if *self.0.get_or_init(|| token.is_some()) != token.is_some() {
            return Err(SourceError::new(
                "the keys have gained or lost a session token; start crackbox again",
            ));
        }
        Ok(SecretValue::new(&Zeroizing::new(lines.join("\n"))))
    }
}
