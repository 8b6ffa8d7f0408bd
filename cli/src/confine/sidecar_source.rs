//! How a sidecar renews a value: it asks the CLI, since the files and commands are on the host.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crackbox::{Lease, SecretValue, Source, SourceError};
use parking_lot::Mutex;

use super::sidecar_protocol::{FromSidecar, line};

/// Above the time limit of every source.
const TIME_LIMIT: Duration = Duration::from_secs(180);

type Answer = Result<Lease, SourceError>;

/// Who waits for an answer, by the value's name. No value is fetched twice at once.
#[derive(Clone, Default)]
pub(super) struct Host(Arc<Mutex<HashMap<String, mpsc::Sender<Answer>>>>);

struct OnHost {
    name: String,
    host: Host,
}

impl Host {
    pub(super) fn source(&self, name: &str) -> Box<dyn Source> {
        Box::new(OnHost {
            name: name.into(),
            host: self.clone(),
        })
    }

    pub(super) fn deliver(&self, name: &str, answer: Answer) {
        if let Some(waiting) = self.0.lock().remove(name) {
            let _ = waiting.send(answer);
        }
    }
}

impl Source for OnHost {
    fn fetch(&self, refused: Option<&SecretValue>) -> Answer {
        let (waiting, answer) = mpsc::channel();
        self.host.0.lock().insert(self.name.clone(), waiting);
        let question = FromSidecar::Renewal {
            renew: self.name.clone(),
            was_refused: refused.is_some(),
        };
        let no_answer = || SourceError::new("crackbox on the host gave no answer");
        io::stdout().write_all(&line(&question)).map_err(|_| no_answer())?;
        answer.recv_timeout(TIME_LIMIT).map_err(|_| no_answer())?
    }
}
