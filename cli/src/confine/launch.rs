//! One run before it has a back end: its policy, its command, and those who watch it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use crackbox::{AgentLoan, AgentSocket, AuditSink, Desk, Record};
use crackbox_relay::tls::SYSTEM_BUNDLES;
use crackbox_sandbox::changes::Hold;
use crackbox_sandbox::{Access, FileWishes, Holding, Home, Limits, Loan, PlantedLinks, Roots, Secrets, Spec, Ssh};

use super::held::Holder;
use super::masking::Masking;
use super::notices;
use crate::instance::Instance;
use crate::policy::Destination;
use crate::policy::{Plan, Settings};
use crate::summary::Summary;
use crate::terminal::say;
use crate::{approvals, config_folder};

pub(crate) struct Launch {
    pub(crate) plan: Plan,
    pub(crate) settings: Settings,
    /// The links that no path of this run may pass.
    pub(crate) planted: PlantedLinks,
    command: Vec<OsString>,
    /// The folders with crackbox's keys.
    state: Vec<PathBuf>,
    pub(crate) hold: Arc<Hold>,
    /// It feeds `summary` too.
    pub(super) audit: Option<AuditSink>,
    pub(crate) summary: Summary,
    pub(crate) quiet: bool,
    /// It is set in ask mode.
    pub(super) desk: Option<Arc<Desk>>,
    /// Whether a connection to a bare address is taken in to be recorded, where it would else have no route.
    pub(crate) sees_every_address: bool,
    /// The socket that stands in for the user's ssh agent, once that is lent.
    ssh_socket: Option<PathBuf>,
    pub(crate) lent: Vec<Loan>,
    pub(crate) shown: Vec<PathBuf>,
    /// It is called when the sandbox has ended, ahead of the summary.
    pub(crate) at_end: Option<Box<dyn FnOnce()>>,
}

impl Launch {
    pub(crate) fn new(
        plan: Plan,
        settings: Settings,
        planted: PlantedLinks,
        command: &[OsString],
        quiet: bool,
    ) -> Result<Self> {
        // It is opened first, so that the file exists to be protected.
        let mut audit = plan
            .audit
            .as_ref()
            .unwrap_or(&Destination::Off)
            .open(std::io::stderr(), |path| {
                planted.open("--audit", path, Access::AppendPrivately)
            })?;
        if plan.stored.is_some() {
            audit = plan.place.with_history_of_run(audit)?;
        }
        let desk = approvals::desk(&plan, &planted)?;
        let mut launch = Self {
            audit,
            desk,
            ..Self::unwatched(plan, settings, planted, command, quiet)
        };
        if !quiet {
            let summary = launch.summary.clone();
            launch.observe(move |record| summary.note(record));
        }
        Ok(launch)
    }

    /// A run with no audit and no desk, for which no file is opened.
    pub(crate) fn unwatched(
        plan: Plan,
        settings: Settings,
        planted: PlantedLinks,
        command: &[OsString],
        quiet: bool,
    ) -> Self {
        let named = plan.place.instance.iter().map(|instance| instance.folder.clone());
        let state = Instance::all_folders().into_iter().chain(named).collect();
        let program = command.first().and_then(|program| Path::new(program).file_name());

        let hold = Hold::new(data_folder(&plan), &program.unwrap_or_default().to_string_lossy());
        Self {
            hold: Arc::new(hold),
            plan,
            settings,
            planted,
            command: command.into(),
            state,
            audit: None,
            summary: Summary::default(),
            quiet,
            desk: None,
            sees_every_address: false,
            ssh_socket: None,
            lent: Vec::new(),
            shown: Vec::new(),
            at_end: None,
        }
    }

    /// Shows `observer` each audit record.
    pub(crate) fn observe(&mut self, observer: impl Fn(&Record) + Send + 'static) {
        let mut next = self.audit.take();
        self.audit = Some(Box::new(move |records| {
            for record in records {
                observer(record);
            }
            if let Some(next) = &mut next {
                next(records);
            }
        }));
    }

    /// In ask mode, lets `crackbox approve` find this run. It starts a thread.
    pub(super) fn open_for_answers(&self) -> Result<Option<approvals::Socket>> {
        let Some(desk) = &self.desk else { return Ok(None) };
        if !self.quiet {
            say!("unlisted hosts will wait for `crackbox approve` in another terminal");
        }
        approvals::Socket::open(desk, &self.plan.place.instance()?).map(Some)
    }

    /// Serves the socket of `--ssh` until the result is dropped. It starts a thread.
    pub(crate) fn lend_ssh_agent(&mut self) -> Result<Option<AgentSocket>> {
        let opened = self.plan.ssh_agent.take().map(AgentLoan::open).transpose();
        let socket = opened.context("--ssh: cannot make a socket in /tmp")?;
        self.ssh_socket = socket.as_ref().map(AgentSocket::path);
        Ok(socket)
    }

    pub(crate) fn holder(&self) -> Holder {
        Holder {
            hold: self.hold.clone(),
            data_folder: data_folder(&self.plan),
        }
    }

    pub(crate) fn secrets(&self) -> Arc<dyn Secrets> {
        let withheld = self.settings.renewables.withheld().clone();
        Arc::new(Masking(self.plan.profile.clone(), withheld))
    }

    /// The run as a back end is given it.
    pub(super) fn spec(&self) -> Spec {
        let confinement = &self.plan.confinement;
        let home = if confinement.has_private_home {
            Home::Private
        } else {
            Home::Shared
        };
        let mut protect = confinement.protect.clone();
        protect.extend(config_folder::by_default());
        Spec {
            command: self.command.clone(),
            passed_variables: confinement.env.clone(),
            removed_variables: confinement.removed_env.clone(),
            proxy_variables: |url| crackbox::proxy_variables(url).collect(),
            files: FileWishes {
                write: confinement.write.clone(),
                hide: confinement.hide.clone(),
                expose: confinement.expose.clone(),
                protect,
                state: self.state.clone(),
                home,
                lent: self.lent.clone(),
                shown: self.shown.clone(),
            },
            limits: Limits {
                memory: confinement.resources.memory,
                pids: confinement.resources.pids,
                timeout: confinement.resources.timeout,
                tmp_size: confinement.resources.tmp_size,
            },
            published: confinement.resources.published.clone(),
            holding: match (confinement.holds_everything, confinement.holds_what_would_run) {
                (true, _) => Holding::Everything,
                (false, true) => Holding::WhatWouldRun,
                (false, false) => Holding::Nothing,
            },
            protected_patterns: confinement.protected_patterns.clone(),
            hold: self.hold.clone(),
            planted: self.planted.clone(),
            roots: Roots {
                all: self.plan.roots.clone(),
                added: self.plan.extra_roots.clone(),
                system_paths: &SYSTEM_BUNDLES,
            },
            secrets: self.secrets(),
            git_logins: crackbox::load::git_logins(&self.plan.profile),
            ssh: Ssh {
                agent_socket: self.ssh_socket.clone(),
                known_hosts: crackbox::load::known_hosts(self.plan.profile.policy(), &*self.settings.opener),
            },
            tell: notices::teller(self.quiet),
        }
    }
}

fn data_folder(plan: &Plan) -> Option<PathBuf> {
    plan.place.instance().ok().map(|instance| instance.folder)
}
