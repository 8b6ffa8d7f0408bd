//! Joins a container to the proxy in its sidecar: briefs it, and relays its audit, its questions, its renewals and the store's changes.

use anyhow::Result;
use crackbox::{Asker, AuditSink, Desk, Overlay, Question, Renewables};
use crackbox_sandbox::docker::{Conversation, Docker, SidecarPlace, SidecarProxy};
use crackbox_sandbox::{Backend, Ending};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::{mpsc, watch};

use super::docker_config;
use super::docker_flags::{ContainerFlags, SidecarFlags};
use super::launch::Launch;
use super::sidecar_protocol::{Briefing, FromSidecar, ToSidecar, line};
use crate::policy::{HOST_ALIAS, Resources, Settings};

/// These name files of this machine, or concern the command alone.
const LOCAL_KEYS: &[&str] = &[
    "audit",
    "data-dir",
    "env",
    "expose",
    "folder",
    "hide",
    "home",
    "instance",
    "login",
    "oauth",
    "protect",
    "protect-file",
    "review",
    "secret-from",
    "upstream-ca",
    "user",
    "write",
];

/// Each is a connection that the sidecar holds, so its own limit bounds their number.
type NumberedQuestion = (u64, Question);

/// A value's name, and whether an origin refused it. The sidecar has one of these open for each value at most.
type Renewal = (String, bool);

pub(crate) fn run(launch: Launch, container: &ContainerFlags, sidecar: &SidecarFlags) -> Result<Ending> {
    let _answers = launch.open_for_answers()?;
    launch.plan.check_reachable_from_container()?;
    let spec = launch.spec();
    Docker {
        endpoint: docker_config::endpoint()?,
        container: container.options(),
        sidecar: sidecar.options(),
    }
    .run(&spec, launch)
}

impl SidecarProxy for Launch {
    fn briefing(&self, place: &SidecarPlace) -> Result<Vec<u8>> {
        let stored = self.plan.stored.as_ref();
        let profile = stored.map_or(&self.plan.profile, |stored| &stored.base);
        let mut settings = Settings::default();
        let of_login = self.plan.login.iter().flat_map(|login| &login.settings);
        for setting in self.settings.list.iter().chain(of_login) {
            if Resources::KEYS.contains(&setting.key.as_str()) {
                continue;
            }
            // Each placeholder is given below, except that of a stored secret, which is in the overlay.
            if setting.key != "placeholder" && !LOCAL_KEYS.contains(&setting.key.as_str()) {
                settings.list.push(setting.clone());
            }
        }
        let placeholders = profile
            .secrets()
            .map(|secret| format!("{}={}", secret.name(), secret.placeholder()));
        settings.add("placeholder", placeholders);
        let alias = HOST_ALIAS.parse()?;
        let alias_pins = profile.policy().fixed_addresses(&alias);
        if alias_pins.is_some_and(|pins| pins.iter().all(|ip| ip.is_loopback()))
            && let Some(host) = &place.host_address
        {
            settings.add("add-host", [format!("{HOST_ALIAS}:{host}")]);
        }
        let briefing = line(&Briefing {
            name: format!("run-{}", place.run_id),
            address: place.address,
            subnet: place.subnet,
            values: profile
                .secrets()
                .map(|secret| (secret.name().into(), secret.value().expose().into()))
                .collect(),
            leases: self.settings.renewables.lend(),
            folder: self.plan.place.folder.as_ref().map(|folder| folder.as_str().into()),
            overlay: stored.map(|stored| stored.overlay.clone()).unwrap_or_default(),
            roots: self.plan.roots.clone(),
        });
        Ok([&briefing, &settings.to_json()?, &b"\n"[..]].concat())
    }

    fn converse(mut self) -> Result<Conversation> {
        let (latest, overlays) = watch::channel(Overlay::default());
        let publish = move |overlay: &Overlay| {
            let _ = latest.send(overlay.clone());
        };
        let follower = self
            .plan
            .stored
            .take()
            .map(|stored| stored.follow(publish))
            .transpose()?;
        // The stream owns the follower, so that the store is followed for as long as the sidecar listens.
        let changes = stream::unfold((overlays, follower), async |(mut overlays, follower)| {
            overlays.changed().await.ok()?;
            let news = ToSidecar::Overlay(overlays.borrow_and_update().clone());
            Some((news, (overlays, follower)))
        });
        let (asked, questions) = mpsc::unbounded_channel();
        let answers = answers(questions, self.desk.as_ref().map(Desk::asker));
        let (due, wanted) = mpsc::unbounded_channel();
        let answers = stream::select(answers, renewals(wanted, self.settings.renewables));
        let mut audit = self.audit;
        Ok(Conversation {
            hear: Box::new(move |lines| hear(&lines, &mut audit, &asked, &due)),
            news: stream::select(changes, answers).map(|news| line(&news)).boxed_local(),
        })
    }
}

fn hear(
    lines: &[u8],
    audit: &mut Option<AuditSink>,
    asked: &mpsc::UnboundedSender<NumberedQuestion>,
    due: &mpsc::UnboundedSender<Renewal>,
) {
    let mut records = Vec::new();
    for message in serde_json::Deserializer::from_slice(lines)
        .into_iter()
        .map_while(Result::ok)
    {
        match message {
            FromSidecar::Record(record) => records.push(*record),
            FromSidecar::Renewal { renew, was_refused } => {
                let _ = due.send((renew, was_refused));
            }
            FromSidecar::Question(number, question) => {
                let _ = asked.send((number, question));
            }
        }
    }
    if let Some(audit) = audit {
        audit(&records);
    }
}

/// A slow source holds up no other.
fn renewals(mut wanted: mpsc::UnboundedReceiver<Renewal>, renewables: Renewables) -> impl Stream<Item = ToSidecar> {
    let renew = move |(name, was_refused): Renewal| {
        let renewables = renewables.clone();
        async move {
            let lease = renewables.lend_again(&name, was_refused).await;
            ToSidecar::Renewal(name, lease)
        }
    };
    stream::poll_fn(move |context| wanted.poll_recv(context))
        .map(renew)
        .buffer_unordered(usize::MAX)
}

/// All questions are open at once, and each is answered when the user decides it.
fn answers(
    mut questions: mpsc::UnboundedReceiver<NumberedQuestion>,
    asker: Option<Asker>,
) -> impl Stream<Item = ToSidecar> {
    let answer = move |(number, question)| {
        let decision = asker.as_ref().map(|ask| ask(question));
        async move {
            let allows = match decision {
                Some(decision) => decision.await,
                None => false,
            };
            ToSidecar::Answer(number, allows)
        }
    };
    stream::poll_fn(move |context| questions.poll_recv(context))
        .map(answer)
        .buffer_unordered(usize::MAX)
}
