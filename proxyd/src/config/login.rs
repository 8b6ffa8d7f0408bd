//! Reads `[login]` and `[[provider]]`, and the variables that say the same for the usual providers.

use serde::Deserialize;
use zeroize::Zeroizing;

use super::Variables;
use crate::error::{Error, at};
use crate::issuer::discovery::is_private_channel;
use crate::issuer::server::Issuer;

/// These are pages of their own under `/auth/`.
const TAKEN_NAMES: [&str; 11] = [
    "login", "logout", "refresh", "me", "verify", "invite", "reset", "password", "callback", "local", "unix",
];

const DEFAULT_REFRESH_GRACE: u32 = 60;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Login {
    /// The main listener's origin, as browsers know it.
    pub(crate) public_url: Option<String>,
    pub(crate) cookie_domain: Option<String>,
    /// Name the cookie `__Host-refresh_token`, which no other host can plant.
    pub(crate) host_prefix: bool,
    /// Other origins that a login may return to.
    pub(crate) return_origins: Vec<String>,
    refresh_grace: Option<u32>,
    #[serde(skip)]
    pub(crate) providers: Vec<Provider>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Provider {
    /// Starts its users' subjects, and is its path under `/auth/`.
    pub(crate) name: String,
    pub(crate) label: String,
    pub(crate) kind: Kind,
    /// An OIDC issuer; for the others, a server in place of the public one.
    pub(crate) url: String,
    /// For Telegram, the bot's name.
    pub(crate) client_id: String,
    client_secret_variable: String,
    #[serde(skip)]
    pub(crate) client_secret: Zeroizing<String>,
    /// GitHub organisations, Google Workspace domains, Discord server ids, or globs for the groups of an OIDC issuer.
    pub(crate) allowed_orgs: Option<Vec<String>>,
    /// Globs, of which one must fit a verified email.
    pub(crate) allowed_emails: Option<Vec<String>>,
    /// The ids of Entra tenants, of which one must be the person's whatever the other lists say.
    pub(crate) allowed_tenants: Option<Vec<String>>,
    /// What to ask for, in place of the usual scopes.
    pub(crate) scopes: Option<Vec<String>>,
    pub(crate) subject_claim: String,
    pub(crate) groups_claim: String,
    /// The server at `url`, for the kinds that speak OpenID Connect.
    #[serde(skip)]
    pub(crate) issuer: Issuer,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    #[default]
    Oidc,
    Github,
    Google,
    Discord,
    Telegram,
}

impl Login {
    /// Checks the table, and adds the providers of the file and of the variables.
    pub(super) fn complete(mut self, mut providers: Vec<Provider>, variables: &Variables) -> Result<Self, Error> {
        let variable = |name: &str| variables.get(name).map(|value| value.trim().to_owned());
        if let Some(url) = self.public_url.take().or_else(|| variable("AUTH_BASE_URL")) {
            self.public_url = Some(parse_origin(&url).map_err(at("AUTH_BASE_URL or login.public_url"))?);
        }
        for origin in &mut self.return_origins {
            *origin = parse_origin(origin).map_err(at("login.return_origins"))?;
        }
        if let Some(domain) = &mut self.cookie_domain {
            *domain = domain.trim().trim_start_matches('.').to_ascii_lowercase();
        }
        if self.cookie_domain.is_some() && !self.public_host().is_some_and(|host| self.is_in_cookie_domain(host)) {
            return Err(at("login.cookie_domain")(
                "it must be public_url's host, or a parent of it",
            ));
        }
        if self.host_prefix && (self.cookie_domain.is_some() || !self.is_https()) {
            return Err(at("login.host_prefix")(
                "it needs an https public_url, and no cookie_domain",
            ));
        }
        for (kind, prefix) in [
            (Kind::Github, "GITHUB"),
            (Kind::Google, "GOOGLE"),
            (Kind::Discord, "DISCORD"),
            (Kind::Telegram, "TELEGRAM"),
        ] {
            if let Some(provider) = Provider::from_variables(kind, prefix, variables) {
                providers.push(provider);
            }
        }
        for mut provider in providers {
            let outcome = provider.complete(variables, &self);
            outcome.map_err(at(format!("provider {:?}", provider.name)))?;
            self.providers.push(provider);
        }
        Ok(self)
    }

    pub(crate) fn public_host(&self) -> Option<&str> {
        let (_, authority) = self.public_url.as_ref()?.split_once("://")?;
        let host = match authority.rsplit_once(':') {
            // The last colon may be inside an IPv6 address.
            Some((host, port)) if !port.contains(']') => host,
            _ => authority,
        };
        Some(host.trim_matches(['[', ']']))
    }

    /// For how many seconds a session's cookie still counts after a refresh has replaced it.
    pub(crate) fn refresh_grace(&self) -> u32 {
        self.refresh_grace.unwrap_or(DEFAULT_REFRESH_GRACE)
    }

    pub(crate) fn is_https(&self) -> bool {
        self.public_url.as_ref().is_some_and(|url| url.starts_with("https:"))
    }

    pub(crate) fn is_in_cookie_domain(&self, host: &str) -> bool {
        let below = self.cookie_domain.as_ref().and_then(|domain| host.strip_suffix(domain));
        below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
    }
}

impl Provider {
    pub(crate) fn has_allow_list(&self) -> bool {
        self.allowed_orgs.is_some() || self.allowed_emails.is_some()
    }

    /// The provider that the variables starting with `prefix` describe, if its id is set.
    fn from_variables(kind: Kind, prefix: &str, variables: &Variables) -> Option<Self> {
        let (id_suffix, secret_suffix) = match kind {
            Kind::Telegram => ("BOT_NAME", "BOT_TOKEN"),
            _ => ("CLIENT_ID", "CLIENT_SECRET"),
        };
        let value = |suffix: &str| variables.get(&format!("{prefix}_{suffix}")).map(|value| value.trim());
        let list = |suffix: &str| Some(value(suffix)?.split(',').map(String::from).collect());
        Some(Self {
            kind,
            client_id: value(id_suffix)?.into(),
            client_secret_variable: format!("{prefix}_{secret_suffix}"),
            allowed_orgs: list("ALLOWED_ORG"),
            allowed_emails: list("ALLOWED_EMAILS"),
            ..Self::default()
        })
    }

    /// Fills in the defaults of its kind, checks it, and reads its secret.
    fn complete(&mut self, variables: &Variables, login: &Login) -> Result<(), String> {
        let (usual_label, usual_url) = match self.kind {
            Kind::Oidc => (self.name.clone(), ""),
            Kind::Github => ("GitHub".into(), "https://github.com"),
            Kind::Google => ("Google".into(), "https://accounts.google.com"),
            Kind::Discord => ("Discord".into(), "https://discord.com"),
            Kind::Telegram => ("Telegram".into(), "https://telegram.org"),
        };
        self.name = trimmed_or(&self.name, &usual_label).to_lowercase();
        self.label = trimmed_or(&self.label, &usual_label);
        self.url = trimmed_or(&self.url, usual_url);
        for list in [
            &mut self.allowed_orgs,
            &mut self.allowed_emails,
            &mut self.allowed_tenants,
        ] {
            normalize_list(list);
        }
        check_name(&self.name, login.providers.iter().any(|other| other.name == self.name))?;
        let has_oidc_keys =
            self.allowed_tenants.is_some() || !self.subject_claim.is_empty() || !self.groups_claim.is_empty();
        if has_oidc_keys && self.kind != Kind::Oidc {
            return Err("allowed_tenants, subject_claim and groups_claim are for the kind oidc".into());
        }
        self.subject_claim = trimmed_or(&self.subject_claim, "sub");
        self.groups_claim = trimmed_or(&self.groups_claim, "groups");
        self.issuer = Issuer::new(&self.url, None, self.allowed_tenants.clone());
        if !is_private_channel(&self.url) || self.client_id.trim().is_empty() || login.public_url.is_none() {
            return Err("it needs a client_id, an https url, and AUTH_BASE_URL to come back to".into());
        }
        if self.kind == Kind::Telegram && self.has_allow_list() {
            return Err("Telegram tells no organisation or email; rely on grants".into());
        }
        let secret = variables.get(self.client_secret_variable.trim());
        let secret = secret.ok_or_else(|| {
            format!(
                "set the variable {:?} that client_secret_variable names",
                self.client_secret_variable
            )
        })?;
        self.client_id = self.client_id.trim().into();
        self.client_secret = Zeroizing::new(secret.trim().to_owned());
        Ok(())
    }
}

/// The name of a provider or an issuer starts its people's subjects.
pub(super) fn check_name(name: &str, is_in_use: bool) -> Result<(), &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if name.is_empty() || is_in_use || TAKEN_NAMES.contains(&name) || !is_plain {
        return Err("give it a name of its own, in letters, digits and dashes");
    }
    Ok(())
}

pub(super) fn normalize_list(list: &mut Option<Vec<String>>) {
    for entry in list.iter_mut().flatten() {
        *entry = entry.trim().to_lowercase();
    }
}

pub(super) fn trimmed_or(text: &str, default: &str) -> String {
    match text.trim() {
        "" => default.into(),
        trimmed => trimmed.into(),
    }
}

pub(super) fn parse_origin(text: &str) -> Result<String, &'static str> {
    match url::Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err("write an origin such as https://app.example.com, with no path"),
    }
}
