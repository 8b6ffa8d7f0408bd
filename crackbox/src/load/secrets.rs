//! Gathers `--secret`, `--secret-from`, `--secret-option` and `--placeholder` into secrets.
//!
//! A mistyped flag may hold the key itself, so errors here quote little.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crackbox_policy::Rule;

use super::duration;
use super::environment::secret_from_environment;
use super::preset::Preset;
use super::settings::{Settings, pieces};
use super::sources::{FileSource, OAuthTable, Origin, Surroundings};
use crate::secret::aws::{self, Grant};
use crate::{Placeholders, Profile, Renewable, Secret, SecretOptions, SecretValue};

/// A name with a longer word in it is more likely a key than a variable.
const MAX_WORD_IN_NAME: usize = 15;

/// What the settings say of each secret, by the name of its variable.
#[derive(Default)]
pub(super) struct Declarations(BTreeMap<String, Declaration>);

#[derive(Default)]
struct Declaration {
    /// Where the real value is swapped in.
    scopes: Vec<Rule>,
    options: SecretOptions,
    placeholder: Option<String>,
    /// The option `no-allow`.
    adds_no_rule: bool,
    /// Asked for by name and not only by a preset, so its variable must be set.
    is_required: bool,
    /// Where the value is from, if not from the variable.
    origin: Option<Origin>,
    /// The same for an access token. Of the two, only the one that was given last is set.
    oauth: Option<Arc<OAuthTable>>,
    /// How long a command's output is used.
    ttl: Option<Duration>,
    /// Whether `options` were written by the user.
    has_options: bool,
    /// Set if the value is one line of a renewable value that other secrets share.
    shared: Option<(Arc<Renewable>, usize)>,
}

/// How a plan comes by its secrets' values.
#[derive(Clone, Copy)]
pub(super) enum Values<'a> {
    /// From the environment, and from the sources that the settings name.
    Fetched,
    /// From a function, which is given a secret's name and whether the plan fails without its value.
    Given(&'a dyn Fn(&str, bool) -> Result<Option<SecretValue>>),
}

#[derive(Default)]
pub(super) struct Resolved {
    pub(super) secrets: Vec<Secret>,
    /// The rules that allow the secrets' hosts, each after the name of its secret.
    pub(super) rules: Vec<(String, Rule)>,
}

impl Declarations {
    /// Reads `NAME@HOST,HOST,OTHER@HOST`, in which a bare host belongs to the name before it.
    pub(super) fn add_secrets(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write NAME@HOST, where NAME is the variable that holds the key and not the key itself";
        let mut last_name = None;
        for piece in pieces(value) {
            let (name, host) = match piece.split_once('@') {
                Some(name_and_host) => name_and_host,
                None => (last_name.context(FORM)?, piece),
            };
            let declaration = self.entry(name).context(FORM)?;
            declaration.scopes.push(Rule::parse_secret_scope(host)?);
            declaration.is_required = true;
            last_name = Some(name);
        }
        ensure!(last_name.is_some(), FORM);
        Ok(())
    }

    pub(super) fn add_preset(&mut self, preset: &Preset) -> Result<()> {
        for &variable in preset.variables {
            let declaration = self.0.entry(variable.into()).or_default();
            for host in pieces(preset.secret_hosts) {
                declaration.scopes.push(Rule::parse_secret_scope(host)?);
            }
        }
        Ok(())
    }

    pub(super) fn set_placeholder(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write NAME=TEXT";
        let (name, text) = value.split_once('=').context(FORM)?;
        let declaration = self.entry(name).context(FORM)?;
        declaration.placeholder = Some(text.trim().into());
        Ok(())
    }

    pub(super) fn set_origin(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write NAME=file:PATH or NAME=command:LINE";
        let (name, origin) = value.split_once('=').context(FORM)?;
        let declaration = self.entry(name).context(FORM)?;
        declaration.origin = Some(Origin::parse(origin)?);
        declaration.oauth = None;
        Ok(())
    }

    pub(super) fn has_origin(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|declaration| declaration.origin.is_some())
    }

    /// Declares the parts of an AWS login. They are the lines of `profile`, or else are found as any secret is.
    pub(super) fn add_aws(
        &mut self,
        grant: &Arc<Grant>,
        scopes: &[Rule],
        profile: Option<Arc<Renewable>>,
    ) -> Result<()> {
        for (line, name) in [aws::KEY_ID, aws::SECRET_KEY, aws::SESSION_TOKEN]
            .into_iter()
            .enumerate()
        {
            let declaration = self.0.entry(name.into()).or_default();
            ensure!(
                declaration.scopes.is_empty() && !declaration.has_options,
                "under --aws, {name} is never swapped and takes no --secret or place to swap in; name its hosts with --aws-endpoint"
            );
            declaration.scopes = scopes.into();
            declaration.options.only_named_headers = true;
            declaration.options.aws = Some(grant.clone());
            declaration.is_required = name != aws::SESSION_TOKEN;
            declaration.shared = profile.clone().map(|profile| (profile, line));
            if name == aws::KEY_ID {
                declaration.placeholder.get_or_insert_with(aws::made_up_key_id);
            } else {
                declaration.adds_no_rule = true;
            }
        }
        Ok(())
    }

    /// Reads `NAME=JSON`, which is what `[oauth.NAME]` becomes.
    pub(super) fn set_oauth(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write [oauth.NAME], where NAME is the variable that the sandbox finds its token in";
        let (name, table) = value.split_once('=').context(FORM)?;
        let declaration = self.entry(name).context(FORM)?;
        declaration.oauth = Some(Arc::new(OAuthTable::parse(table)?));
        declaration.origin = None;
        Ok(())
    }

    /// The files that the sources name.
    pub(super) fn files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        for declaration in self.0.values() {
            if let Some(Origin::File(path)) = &declaration.origin {
                files.push(path.clone());
            }
            files.extend(declaration.oauth.iter().flat_map(|oauth| oauth.files()));
        }
        files
    }

    pub(super) fn set_options(&mut self, value: &str) -> Result<()> {
        const FORM: &str = "write NAME=OPTION, with header:FIELD, only-header:FIELD, path, query, body, plain-http, exclusive, user:NAME, ttl:TIME or no-allow";
        let (name, options) = value.split_once('=').context(FORM)?;
        let declaration = self.entry(name).context(FORM)?;
        for option in pieces(options) {
            if option.to_ascii_lowercase().replace('_', "-") == "no-allow" {
                declaration.adds_no_rule = true;
            } else if let Some(time) = option.to_ascii_lowercase().strip_prefix("ttl:") {
                let seconds = duration::seconds(time).map_err(anyhow::Error::msg)?;
                declaration.ttl = Some(Duration::from_secs(seconds.into()));
            } else if declaration.options.set(option).is_err() {
                bail!(FORM);
            } else {
                declaration.has_options = true;
            }
        }
        Ok(())
    }

    /// Where a name is both declared and stored, leaves it in just one of the two.
    ///
    /// A `--secret` overrides a stored secret. Otherwise the stored one is used, with any `--placeholder` for it.
    pub(super) fn reconcile_with(&mut self, stored: &mut Placeholders) {
        for (name, declaration) in &self.0 {
            if declaration.needs_value() || declaration.options.aws.is_some() {
                stored.remove(name);
            }
        }
        for (name, placeholder) in stored {
            if let Some(declaration) = self.0.remove(name)
                && let Some(chosen) = declaration.placeholder
            {
                *placeholder = chosen;
            }
        }
    }

    /// Gives each secret its value. One that only a preset asked for is left out if it has none.
    pub(super) fn resolve(self, around: &Surroundings<'_>, values: Values<'_>) -> Result<Resolved> {
        let mut resolved = Resolved::default();
        for (name, declaration) in self.0 {
            let shown = quotable(&name);
            ensure!(
                !declaration.scopes.is_empty(),
                "{shown} has a placeholder, a source or an option but no host; add --secret {shown}@HOST"
            );
            let first = match values {
                _ if declaration.shared.is_some() => declaration.shared_value(),
                Values::Fetched => declaration.fetch(&name, around)?,
                Values::Given(value_of) => value_of(&name, declaration.needs_value())?,
            };
            let Some(value) = first else {
                ensure!(
                    !declaration.is_required,
                    "the variable {shown} of a --secret is empty or not set; export it first"
                );
                continue;
            };
            // A preset brings rules of its own.
            if declaration.is_required && !declaration.adds_no_rule {
                for scope in &declaration.scopes {
                    resolved.rules.push((name.clone(), scope.clone()));
                }
            }
            let mut secret = Secret::new(
                &name,
                value,
                declaration.placeholder,
                declaration.scopes,
                declaration.options,
            )?;
            if let Some((renewable, line)) = declaration.shared {
                secret.renew_from(renewable, Some(line));
            } else if let Some(renewable) = around.settings.renewables.get(&name) {
                secret.renew_from(renewable, None);
            }
            resolved.secrets.push(secret);
        }
        Ok(resolved)
    }

    /// The declaration of `name`, made if it is new. `None` if no variable could have that name.
    fn entry(&mut self, name: &str) -> Option<&mut Declaration> {
        let name = name.trim();
        let is_variable = name.starts_with(|first: char| !first.is_ascii_digit())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_variable {
            return None;
        }
        Some(self.0.entry(name.into()).or_default())
    }
}

impl Declaration {
    fn shared_value(&self) -> Option<SecretValue> {
        let (renewable, line) = self.shared.as_ref()?;
        Some(renewable.latest().line(Some(*line))).filter(|value| !value.expose().is_empty())
    }

    fn needs_value(&self) -> bool {
        self.is_required || self.origin.is_some() || self.oauth.is_some()
    }

    /// The first value. If there can be later ones, their source is added to the renewables of the settings.
    fn fetch(&self, name: &str, around: &Surroundings<'_>) -> Result<Option<SecretValue>> {
        let Settings { opener, renewables, .. } = around.settings;
        let shown = quotable(name);
        ensure!(
            self.ttl.is_none() || matches!(self.origin, Some(Origin::Command(_))),
            "the ttl of {shown} says when its command is run again; add --secret-from {shown}=command:LINE"
        );
        let started = match (&self.origin, &self.oauth) {
            (Some(origin), _) => Some(renewables.get_or_start(name, || Ok(origin.source(opener, self.ttl)))),
            (None, Some(oauth)) => Some(renewables.get_or_start(name, || oauth.source(around))),
            // A login's has been started already.
            (None, None) => renewables.get(name).map(Ok),
        };
        if let Some(started) = started {
            let renewable = started.with_context(|| format!("secret {shown}"))?;
            return Ok(Some((*renewable.latest()).clone()));
        }
        if let Some(value) = around.settings.values.get(name) {
            return Ok(Some(value.clone()));
        }
        let value = secret_from_environment(name, &**opener)?;
        if let Some(source) = value
            .as_ref()
            .and_then(|value| FileSource::of_variable(name, value, opener))
        {
            renewables.get_or_start(name, || Ok(Box::new(source)))?;
        }
        Ok(value)
    }
}

pub(super) fn warn_of_signing_keys(profile: &Profile) {
    for warning in profile.secrets().filter_map(Secret::signing_warning) {
        tracing::warn!("{warning}");
    }
}

/// The name to show in an error. `--secret $KEY@host` puts the key where its name should be, and that must not be shown.
fn quotable(name: &str) -> &str {
    let looks_random = name.split('_').any(|word| word.len() > MAX_WORD_IN_NAME);
    let is_some_value = std::env::vars_os().any(|(_, value)| value == name);
    if looks_random || is_some_value { "NAME" } else { name }
}
