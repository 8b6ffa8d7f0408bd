//! The variables of a confined command: no credentials, placeholders for secrets, and the way to the proxy.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStringExt;

use crate::credential_shapes;
use crate::spec::Spec;
use crate::trust::{BUNDLE_PATH, JAVA_STORE_PATH};

/// The variables by which clients are told where the bundle of roots is.
pub const BUNDLE_VARIABLES: [&str; 14] = [
    "AWS_CA_BUNDLE",
    "CARGO_HTTP_CAINFO",
    "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE",
    "CURL_CA_BUNDLE",
    "DENO_CERT",
    "GIT_SSL_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "HTTPLIB2_CA_CERTS",
    "NIX_SSL_CERT_FILE",
    "NODE_EXTRA_CA_CERTS",
    "NPM_CONFIG_CAFILE",
    "PIP_CERT",
    "REQUESTS_CA_BUNDLE",
    "SSL_CERT_FILE",
];
const PROXY_VARIABLES: [&str; 3] = ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"];
/// These point at things of the host that are out of reach.
const HOST_VARIABLES: [&str; 18] = [
    "CARGO_HTTP_PROXY",
    "DBUS_SESSION_BUS_ADDRESS",
    "DOCKER_CONTEXT",
    "DOCKER_HOST",
    "FTP_PROXY",
    "GLOBAL_AGENT_HTTPS_PROXY",
    "GLOBAL_AGENT_HTTP_PROXY",
    "GPG_AGENT_INFO",
    "GRPC_PROXY",
    "NPM_CONFIG_HTTPS_PROXY",
    "NPM_CONFIG_PROXY",
    "PIP_PROXY",
    "SSH_AUTH_SOCK",
    "TMPDIR",
    "XDG_RUNTIME_DIR",
    "YARN_HTTPS_PROXY",
    "YARN_HTTP_PROXY",
    "YARN_PROXY",
];
/// The host's folder for temporary files is read-only or absent inside. Scripts that use these expect them to be set.
const TEMPORARY_FOLDER_VARIABLES: [&str; 4] = ["GOTMPDIR", "TEMP", "TEMPDIR", "TMP"];

#[derive(Default)]
pub(crate) struct Environment {
    pub(crate) variables: BTreeMap<OsString, OsString>,
    /// The names of those that were left out because they look like credentials.
    pub(crate) withheld: Vec<String>,
    /// The sandbox's names for itself beside `localhost`, for which clients must not ask the proxy.
    pub(crate) own_names: Vec<String>,
}

impl Environment {
    /// Our own variables, without credentials.
    pub(crate) fn inherited(spec: &Spec) -> Self {
        let mut environment = Self::default();
        // No hard link leads from a cache to the project, and uv would warn of that at each install.
        environment.set("UV_LINK_MODE", "copy");
        for (name, value) in std::env::vars_os() {
            let upper = name.to_string_lossy().to_ascii_uppercase();
            if is_replaced_or_useless(&upper) || spec.removed_variables.contains(&upper) {
                continue;
            }
            if TEMPORARY_FOLDER_VARIABLES.iter().any(|own| name == *own) {
                environment.variables.insert(name, "/tmp".into());
            } else if credential_shapes::is_credential(&upper, &without_secrets(&value, spec)) {
                environment.withheld.push(name.to_string_lossy().into_owned());
            } else {
                environment.variables.insert(name, value);
            }
        }
        environment
    }

    /// Points clients at the proxy and the bundle, applies `--env`, and puts placeholders in place of real values.
    pub(crate) fn complete(&mut self, spec: &Spec, proxy: SocketAddr) {
        for (name, mut value) in (spec.proxy_variables)(&format!("http://{proxy}")) {
            if name.eq_ignore_ascii_case("NO_PROXY") {
                value.extend(self.own_names.iter().map(|own| format!(",{own}")));
            }
            self.set(&name, value);
        }
        for name in BUNDLE_VARIABLES {
            self.set(name, BUNDLE_PATH);
        }
        for (name, given) in &spec.passed_variables {
            let value = given.as_ref().map(OsString::from).or_else(|| std::env::var_os(name));
            if let Some(value) = value {
                self.set(name, value);
            }
        }
        self.point_java_at(proxy);
        for value in self.variables.values_mut() {
            *value = spec.masked(value);
        }
        for (name, placeholder) in spec.secrets.placeholders() {
            self.set(&name, placeholder);
        }
        self.withheld
            .retain(|name| !self.variables.contains_key(OsStr::new(name)));
        self.withheld.sort();
    }

    /// Gives git further settings, after any that the user's own variables give it.
    pub(crate) fn add_git_settings(&mut self, settings: Vec<(Vec<u8>, String)>) {
        for (key, value) in settings {
            let count = self.variables.get(OsStr::new("GIT_CONFIG_COUNT"));
            let count: u16 = count.and_then(|count| count.to_str()?.trim().parse().ok()).unwrap_or(0);
            self.set(&format!("GIT_CONFIG_KEY_{count}"), OsString::from_vec(key));
            self.set(&format!("GIT_CONFIG_VALUE_{count}"), value);
            self.set("GIT_CONFIG_COUNT", (u32::from(count) + 1).to_string());
        }
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.variables.insert(name.into(), value.into());
    }

    /// The JVM reads none of the usual variables. Of two options the later counts, so the user's own stay in front.
    fn point_java_at(&mut self, proxy: SocketAddr) {
        let host = proxy.ip();
        let port = proxy.port();
        let options = self.variables.entry("JAVA_TOOL_OPTIONS".into()).or_default();
        for scheme in ["http", "https"] {
            options.push(format!(" -D{scheme}.proxyHost={host} -D{scheme}.proxyPort={port}"));
        }
        if !self.own_names.is_empty() {
            // The JVM adds its usual names for loopback to these.
            options.push(format!(" -Dhttp.nonProxyHosts={}", self.own_names.join("|")));
        }
        options.push(format!(
            " -Djavax.net.ssl.trustStore={JAVA_STORE_PATH} -Djavax.net.ssl.trustStoreType=JKS"
        ));
    }
}

/// The run's own secrets are no reason to withhold a variable, since it gets their placeholders.
fn without_secrets(value: &OsStr, spec: &Spec) -> String {
    let mut text = spec.masked(value).to_string_lossy().into_owned();
    for (_, placeholder) in spec.secrets.placeholders() {
        // What is left must still count as a value, or a name such as `API_TOKEN` would pass for a harmless one.
        text = text.replace(&placeholder, "-");
    }
    text
}

fn is_replaced_or_useless(name: &str) -> bool {
    HOST_VARIABLES.contains(&name) || PROXY_VARIABLES.contains(&name) || BUNDLE_VARIABLES.contains(&name)
}
