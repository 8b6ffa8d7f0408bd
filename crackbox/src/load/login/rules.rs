//! What the proxy must know of a login beside its secrets: the calls that it refuses, and the refresh that it answers.

use anyhow::{Context, Result};
use crackbox_policy::{Host, Policy, Ports, Rule, Target};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::oauth::Endpoint;
use crate::secret::{Secret, TokenEndpoint};

/// It is the value of a setting that no user writes, so that it reaches a sidecar as other settings do.
#[derive(Serialize, Deserialize)]
pub(in crate::load) struct LoginRules {
    pub(super) refuse: Vec<String>,
    pub(super) token_url: Option<String>,
    /// A subscription's secret, and the answer to a refresh of it but for the access token.
    pub(super) answer: Option<(String, Value)>,
}

impl LoginRules {
    pub(in crate::load) const KEY: &str = "login-rules";

    pub(in crate::load) fn parse(json: &str) -> Result<Self> {
        Ok(serde_json::from_str(json)?)
    }

    /// The token endpoint is denied, under every spelling of its path. Only a request that the proxy answers escapes that.
    pub(in crate::load) fn apply(&self, policy: &mut Policy, secrets: &mut [Secret]) -> Result<()> {
        for rule in &self.refuse {
            policy.deny(rule.parse().context("refuse")?);
        }
        let Some(url) = &self.token_url else { return Ok(()) };
        let (target, _, path) = Endpoint::locate(url)?;
        let path = path.split('?').next().unwrap_or_default();
        policy.deny(rule_for(&target, path)?);
        policy.deny(rule_for(&target, &format!("{}/**", path.trim_end_matches('/')))?);
        if let Some((name, answer)) = &self.answer
            && let Some(secret) = secrets.iter_mut().find(|secret| secret.name() == name)
        {
            // It lets a connection be made.
            policy.allow(rule_for(&target, path)?);
            let mut answer = answer.clone();
            answer["access_token"] = secret.placeholder().into();
            secret.token_endpoint = Some(TokenEndpoint {
                target,
                path: path.into(),
                answer: answer.to_string().into(),
            });
        }
        Ok(())
    }
}

fn rule_for(target: &Target, path: &str) -> Result<Rule> {
    let place = match &target.host {
        Host::Name(name) if Ports::WEB.contains(&target.port) => format!("={name}"),
        Host::Name(_) => format!("={target}"),
        Host::Ip(_) => target.to_string(),
    };
    format!("{place}{path}").parse().context("token-url")
}
