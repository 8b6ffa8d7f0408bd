//! Puts a configuration in force: at the start, and whenever an operator asks for a reload.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::auth::sessions::Sessions;
use crate::config::{CurrentSettings, Fixed, Settings};
use crate::error::{Error, at};
use crate::log::Log;
use crate::route::Routes;
use crate::route::table::Source;
use crate::tls::Certificates;

/// Reads the configuration afresh.
pub type Loader = Box<dyn Fn() -> Result<Settings, String> + Send + Sync>;

pub(crate) struct Reloader {
    pub(crate) load: Loader,
    /// What only a restart can change. Its lock also makes reloads take turns.
    pub(crate) started_with: Mutex<Fixed>,
    pub(crate) settings: Arc<CurrentSettings>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) log: Arc<Log>,
}

impl Reloader {
    /// Returns the warnings. Blocks.
    pub(crate) fn reload(&self) -> Result<Vec<String>, Error> {
        let running = self.started_with.lock();
        self.log.reopen();
        let settings = Arc::new((self.load)().map_err(Error)?);
        self.put_in_force(&settings)?;
        Ok(restart_warnings(&running, &settings.fixed))
    }

    pub(crate) fn put_in_force(&self, settings: &Arc<Settings>) -> Result<(), Error> {
        self.certificates
            .read_files(&settings.file.certificate)
            .map_err(at("certificate"))?;
        self.routes
            .table
            .write()
            .replace_all(Source::Sites, settings.sites.clone());
        self.settings.replace(settings.clone());
        self.sessions.sign_again();
        Ok(())
    }
}

fn restart_warnings(running: &Fixed, wanted: &Fixed) -> Vec<String> {
    let differences = [
        ("the listeners", running.listeners != wanted.listeners),
        ("metrics_listen", running.metrics_listen != wanted.metrics_listen),
        ("PROXYD_ACCESS_LOG", running.access_log != wanted.access_log),
        ("backend_ca", running.extra_roots != wanted.extra_roots),
    ];
    let changed = differences.iter().filter(|(_, differs)| *differs);
    changed
        .map(|(key, _)| format!("the change to {key} needs a restart"))
        .collect()
}
