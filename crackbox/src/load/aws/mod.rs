//! `--aws` and `--aws-endpoint`: declares the three secrets of an AWS login, and finds their values as the AWS CLI does.

mod hosts;
mod login;
mod profile;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crackbox_policy::Rule;

use self::profile::{Files, variable};
use super::secrets::{Declarations, Values};
use super::settings::{Settings, pieces};
use crate::secret::aws::{Grant, KEY_ID, SECRET_KEY};

/// The value of `--aws-endpoint` that stands for AWS's own hosts.
const OWN_HOSTS: &str = "default";
/// The name of the profile's keys among the renewable values. No variable can have it.
const RENEWABLE: &str = "aws-profile";
/// These would send an SDK in the sandbox to files that are hidden, or tell it of keys that it does not have.
const MISLEADING_VARIABLES: [&str; 7] = [
    "AWS_ACCOUNT_ID",
    "AWS_CONFIG_FILE",
    "AWS_CREDENTIAL_EXPIRATION",
    "AWS_DEFAULT_PROFILE",
    "AWS_PROFILE",
    "AWS_SECURITY_TOKEN",
    "AWS_SHARED_CREDENTIALS_FILE",
];

/// What the two flags say.
#[derive(Default)]
pub(super) struct Aws {
    grant: Grant,
    endpoints: Vec<Rule>,
    /// The first endpoint that was written as a URL.
    url: Option<String>,
    names_own_hosts: bool,
}

/// How a confined command's variables are to differ, beyond the placeholders.
#[derive(Default)]
pub(super) struct Variables {
    pub(super) set: Vec<(String, Option<String>)>,
    pub(super) removed: Vec<String>,
}

impl Aws {
    /// Reads `SERVICE,SERVICE:Call`. The text may be a key that was given by mistake, so no error quotes it.
    pub(super) fn add_services(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write services such as s3,dynamodb, or a call such as sts:AssumeRole";
        ensure!(pieces(value).next().is_some(), FORM);
        for piece in pieces(&value.to_ascii_lowercase()) {
            let (service, call) = piece.split_once(':').unzip();
            let service = hosts::signing_name(service.unwrap_or(piece).trim());
            let is_name = |text: &str| {
                (1..=63).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            };
            ensure!(is_name(service) && call.map(str::trim).is_none_or(is_name), FORM);
            self.grant.services.insert(service.into());
            self.grant
                .calls
                .extend(call.map(|call| format!("{service}:{}", call.trim())));
        }
        Ok(())
    }

    pub(super) fn add_endpoints(&mut self, value: &str) -> Result<()> {
        ensure!(pieces(value).next().is_some(), "write HOST[:PORT], or a URL");
        for piece in pieces(&value.to_ascii_lowercase()) {
            if piece == OWN_HOSTS {
                self.names_own_hosts = true;
                continue;
            }
            let scope = Rule::parse_secret_scope(piece)?;
            if piece.starts_with("http://") {
                self.grant.plain_http.push(scope.clone());
            }
            if piece.contains("://") && !piece.contains('*') {
                self.url.get_or_insert_with(|| piece.trim_end_matches('/').into());
            }
            self.endpoints.push(scope);
        }
        Ok(())
    }

    /// Without `--aws` this does nothing, and reads no file.
    pub(super) fn declare(
        self,
        secrets: &mut Declarations,
        settings: &Settings,
        values: Values<'_>,
    ) -> Result<Variables> {
        if self.grant.services.is_empty() {
            let has_endpoints = self.names_own_hosts || !self.endpoints.is_empty();
            ensure!(
                !has_endpoints,
                "--aws-endpoint needs the services to sign for; add --aws s3, for one"
            );
            return Ok(Variables::default());
        }
        let mut scopes = self.endpoints;
        if scopes.is_empty() || self.names_own_hosts {
            for host in self.grant.services.iter().flat_map(|service| hosts::of(service)) {
                scopes.push(Rule::parse_secret_scope(&host)?);
            }
        }
        let mut region = None;
        if matches!(values, Values::Fetched) {
            region = find_login(secrets, settings).context("--aws")?;
        }
        secrets.add_aws(&Arc::new(self.grant), &scopes, settings.renewables.get(RENEWABLE))?;

        let set = [
            ("AWS_DEFAULT_REGION", region.clone()),
            ("AWS_EC2_METADATA_DISABLED", Some("true".into())),
            ("AWS_ENDPOINT_URL", self.url),
            ("AWS_REGION", region),
        ];
        let set = set.into_iter().filter(|(_, value)| value.is_some());
        Ok(Variables {
            set: set.map(|(name, value)| (name.into(), value)).collect(),
            removed: MISLEADING_VARIABLES.map(String::from).into(),
        })
    }
}

/// Starts the profile's source, unless variables or `--secret-from` give the keys. Returns the user's region.
fn find_login(secrets: &Declarations, settings: &Settings) -> Result<Option<String>> {
    let Settings { opener, renewables, .. } = settings;
    let files = Files::of_user();
    let is_given = |name: &str| {
        secrets.has_origin(name) || variable(name).is_some() || variable(&format!("{name}_FILE")).is_some()
    };
    ensure!(
        is_given(KEY_ID) == is_given(SECRET_KEY),
        "set both {KEY_ID} and {SECRET_KEY}, or neither"
    );
    if !is_given(KEY_ID) {
        renewables.get_or_start(RENEWABLE, || login::source(&files, opener))?;
    }
    if let Some(region) = variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION")) {
        return Ok(Some(region));
    }
    let profiles = files.read(&files.profile_name, &**opener)?;
    Ok(login::setting(&profiles, "region").map(String::from))
}
