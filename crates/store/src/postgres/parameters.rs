//! Gathers libpq's connection parameters: from `DATABASE_URL`, then the service file, then the `PG` variables.
//!
//! Any of them may hold a password, so no error quotes a value.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use zeroize::Zeroizing;

/// Environment variables, by name.
pub(crate) type Variables = HashMap<String, Zeroizing<String>>;

pub(super) const FORM: &str =
    "write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with % escapes in the password; or unset it for SQLite";

/// Each parameter that has a variable, and that variable.
const WITH_VARIABLE: [(&str, &str); 28] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("user", "PGUSER"),
];
const WITHOUT_VARIABLE: [&str; 7] = [
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "tcp_user_timeout",
];
/// These change nothing about whom we talk to, or how safely.
const IGNORED: [&str; 7] = [
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "sslcompression",
    "sslpassword",
    "sslsni",
];

pub(super) struct Parameters {
    values: BTreeMap<String, Zeroizing<String>>,
    home: Option<PathBuf>,
}

impl Parameters {
    pub(super) fn gather(url: &str, variables: &Variables) -> Result<Self, String> {
        let variable = |name: &str| variables.get(name).map(|value| value.as_str());
        let mut parameters = Self {
            values: BTreeMap::new(),
            home: variable("HOME").map(PathBuf::from).or_else(std::env::home_dir),
        };
        parameters.read_url(url.trim())?;
        if let Some(service) = parameters.get("service").or(variable("PGSERVICE")).map(String::from) {
            let own_file = variable("PGSERVICEFILE").map(PathBuf::from);
            let own_file = own_file.or_else(|| parameters.in_home(".pg_service.conf"));
            let system_folder = variable("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common");
            let system_file = Path::new(system_folder).join("pg_service.conf");
            parameters.read_service(&service, own_file.into_iter().chain([system_file]))?;
        }
        for (key, name) in WITH_VARIABLE {
            parameters.fill(key, variable(name).unwrap_or_default());
        }
        parameters.refuse_checks_that_we_lack()?;
        Ok(parameters)
    }

    /// An empty value counts as none. Only a password keeps the spaces around it.
    pub(super) fn get(&self, key: &str) -> Option<&str> {
        let value = self.values.get(key)?.as_str();
        Some(if key == "password" { value } else { value.trim() })
    }

    /// The file that the parameter names, or else libpq's usual one, if that exists.
    pub(super) fn file(&self, key: &str, usual: &str) -> Option<PathBuf> {
        self.get(key).map(PathBuf::from).or_else(|| self.in_home(usual))
    }

    fn in_home(&self, name: &str) -> Option<PathBuf> {
        Some(self.home.as_ref()?.join(name)).filter(|path| path.exists())
    }

    /// Sets a parameter unless it has a value already.
    fn fill(&mut self, key: &str, value: &str) {
        if !value.is_empty() && !self.values.contains_key(key) {
            self.values.insert(key.into(), Zeroizing::new(value.into()));
        }
    }

    fn read_url(&mut self, url: &str) -> Result<(), String> {
        let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://"));
        let rest = rest.ok_or(FORM)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        // The last of two equal keys wins, and the query wins over the rest.
        for pair in query.rsplit('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').ok_or(FORM)?;
            match (key, value) {
                ("ssl", "true") => self.fill("sslmode", "require"),
                _ if is_known(key) => self.fill(key, &decode(value)?),
                // What looks like a key may be the middle of a password with a `?` in it.
                _ if query.contains('@') => return Err(FORM.into()),
                _ => return Err(format!("{key:?} is not a parameter of PostgreSQL's; take it out")),
            }
        }
        let (login, rest) = rest.split_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
        // An unescaped @ leaves the password's end among the hosts, which errors name.
        if servers.contains('@') {
            return Err(FORM.into());
        }
        let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(split_port).unzip();
        self.fill("user", &decode(user)?);
        self.fill("password", &decode(password)?);
        self.fill("host", &decode(&hosts.join(","))?);
        self.fill("dbname", &decode(database)?);
        if ports.iter().any(|port| !port.is_empty()) {
            self.fill("port", &ports.join(","));
        }
        Ok(())
    }

    /// Takes the section called `service` from the first of `files` that has one.
    fn read_service(&mut self, service: &str, files: impl Iterator<Item = PathBuf>) -> Result<(), String> {
        let heading = format!("[{service}]");
        for file in files.filter(|file| file.exists()) {
            let text = read_text(&file)?;
            let mut lines = text.lines().map(str::trim).skip_while(|line| *line != heading);
            if lines.next().is_none() {
                continue;
            }
            let section = lines.take_while(|line| !line.starts_with('['));
            for line in section.filter(|line| !line.is_empty() && !line.starts_with('#')) {
                let Some((key, value)) = line.split_once('=').filter(|(key, _)| is_known(key.trim())) else {
                    return Err(format!(
                        "{heading} in {} has a line that is no parameter",
                        file.display()
                    ));
                };
                self.fill(key.trim(), value.trim());
            }
            return Ok(());
        }
        Err(format!("no service file has {heading}; set PGSERVICEFILE"))
    }

    /// Passing over one of these would leave the connection weaker than it was asked to be.
    fn refuse_checks_that_we_lack(&self) -> Result<(), String> {
        for (key, name) in WITH_VARIABLE {
            let is_lacking = match key {
                "require_auth" | "requirepeer" | "sslcrldir" => self.get(key).is_some(),
                "gssencmode" | "sslcertmode" => self.get(key).is_some_and(|mode| mode.eq_ignore_ascii_case("require")),
                _ => false,
            };
            if is_lacking {
                return Err(format!(
                    "{key} (or {name}) asks for a check that crackbox cannot make; unset it, and use sslmode=verify-full"
                ));
            }
        }
        Ok(())
    }
}

/// The text of one of libpq's files, without a byte order mark.
pub(super) fn read_text(path: &Path) -> Result<Zeroizing<String>, String> {
    let text = std::fs::read_to_string(path).map(Zeroizing::new);
    let text = text.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Ok(Zeroizing::new(text.trim_start_matches('\u{feff}').into()))
}

fn is_known(key: &str) -> bool {
    WITH_VARIABLE.iter().any(|(known, _)| *known == key) || WITHOUT_VARIABLE.contains(&key) || IGNORED.contains(&key)
}

/// Splits `HOST:PORT` or `[ADDRESS]:PORT`. Either half may be empty.
fn split_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, rest)) => (address, rest.strip_prefix(':').unwrap_or(rest)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn decode(text: &str) -> Result<Zeroizing<String>, String> {
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| FORM)?;
    Ok(Zeroizing::new(decoded.into_owned()))
}
