//! Runs the command's container, with what goes on beside it: the watch on its limits, and its published ports.

use std::future::pending;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;

use super::attach::Signals;
use super::engine::Engine;
use super::leftovers::RunLabels;
use super::limiting::Warden;
use super::relay;
use super::settings_kept;
use super::workload::Workload;
use crate::notice::Notice;
use crate::publish::forward;
use crate::publish::multiplex::Relay;

const START_POLL: Duration = Duration::from_millis(10);
/// The bytes on their way to the relay's streams, and as many on their way back.
const RELAY_BUFFER: usize = 64 * 1024;

pub(super) struct Escort<'a> {
    pub(super) engine: &'a Engine,
    pub(super) workload: &'a Workload<'a>,
    pub(super) labels: &'a RunLabels,
    /// An image of this crackbox.
    pub(super) own_image: &'a str,
    pub(super) container: &'a str,
    pub(super) address: Ipv4Addr,
}

impl Escort<'_> {
    /// Starts the container, and gives the run's exit status.
    pub(super) async fn run(&self, signals: &mut Signals) -> Result<u8> {
        let spec = self.workload.spec;
        let warden = Warden::new(self.engine, self.container, spec.limits).await?;
        settings_kept::check(self.engine, self.container, self.workload.options, &spec.limits).await?;
        let command = self
            .workload
            .run(self.engine, self.container, self.labels, self.own_image, signals);
        let started = self.first_process().shared();
        let watching = async {
            if warden.is_needed() {
                warden.watch(started.clone().await).await;
            }
        };
        let watched = beside(command, watching);
        let status = if self.workload.ports.is_empty() {
            watched.await?
        } else {
            self.publish(started.clone(), watched).await?
        };
        Ok(warden.finish(status, spec.tell).await)
    }

    async fn publish(&self, started: impl Future, command: impl Future<Output = Result<u8>>) -> Result<u8> {
        let id = relay::create(self.engine, self.labels, self.own_image, self.container, self.address).await?;
        let (near, far) = tokio::io::duplex(RELAY_BUFFER);
        let relay = Relay::over(near).await?;
        let relaying = async {
            started.await;
            if let Err(error) = relay::run(self.engine, &id, far).await
                && self.engine.is_running(self.container).await
            {
                (self.workload.spec.tell)(Notice::Problem(format!(
                    "the published ports lead nowhere, since their relay failed: {error:#}"
                )));
            }
        };
        let forwarding = forward(&self.workload.ports, async |port| relay.dial(port).await, command);
        beside(forwarding, relaying).await?
    }

    /// Waits for the container to start, and gives the number that its init has on the engine's machine.
    async fn first_process(&self) -> i64 {
        loop {
            let found = self.engine.inspect_container(self.container, None).await;
            if let Some(process @ 1..) = found.ok().and_then(|found| found.state?.pid) {
                return process;
            }
            tokio::time::sleep(START_POLL).await;
        }
    }
}

/// Does `chore` for as long as `main` lasts, at most.
async fn beside<T>(main: impl Future<Output = T>, chore: impl Future<Output = ()>) -> T {
    let endless = chore.then(|()| pending());
    tokio::select! {
        outcome = main => outcome,
        never = endless => never,
    }
}
