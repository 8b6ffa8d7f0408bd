//! What is stored for one ACME domain, and when that makes its next order due.

use std::sync::Arc;

use crackbox_store::now;
use instant_acme::CertificateIdentifier;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::certificates::Validity;
use super::client::Advice;
use super::order::Issued;
use crate::config::certificate::parse_pair;

/// Let's Encrypt asks that a certificate with a life of less than ten days be renewed halfway.
const SHORT_LIFE_SECONDS: i64 = 10 * 86_400;
/// The pause after a certificate that is due as soon as it is issued, as it is under a clock that is far off.
const AFTER_STALE_ISSUE_SECONDS: i64 = 3600;

/// This is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) chain: String,
    key: Zeroizing<String>,
    pub(super) failures: usize,
    /// No order is placed before this time.
    pub(super) not_before: i64,
    #[serde(default)]
    window: Option<Window>,
}

/// When the CA would have the certificate renewed, and the moment in that span that we drew.
#[derive(Clone, Serialize, Deserialize)]
struct Window {
    start: i64,
    end: i64,
    moment: i64,
}

impl State {
    pub(super) fn fresh(Issued { chain, key }: Issued) -> Self {
        let mut state = Self {
            chain,
            key,
            ..Self::default()
        };
        state.pause_if_due();
        state
    }

    pub(super) fn certificate(&self) -> Option<Arc<CertifiedKey>> {
        parse_pair(&self.chain, &self.key)
    }

    /// The name by which the CA knows the certificate. One that has expired is not to be asked about.
    pub(super) fn identifier(&self) -> Option<CertificateIdentifier<'static>> {
        let certificate = self.certificate()?;
        if Validity::of(&certificate)?.end <= now() {
            return None;
        }
        let identifier = CertificateIdentifier::try_from(certificate.cert.first()?).ok()?;
        Some(identifier.into_owned())
    }

    /// Draws a moment in the advised window, unless it is the window that we knew. Returns whether it is new.
    pub(super) fn take_advice(&mut self, &Advice { start, end, .. }: &Advice) -> bool {
        let is_known = |known: &Window| known.start == start && known.end == end;
        if self.window.as_ref().is_some_and(is_known) {
            return false;
        }
        let moment = rand::random_range(start..=end);
        self.window = Some(Window { start, end, moment });
        true
    }

    /// Keeps a certificate that is due as soon as it is issued from being ordered again and again.
    pub(super) fn pause_if_due(&mut self) {
        let now = now();
        if self.renewal() > now {
            return;
        }
        self.not_before = now + AFTER_STALE_ISSUE_SECONDS;
        if let Some(usual) = self.validity().map(usual_renewal).filter(|usual| *usual > now) {
            self.not_before = self.not_before.min(usual);
        }
    }

    pub(super) fn next_order(&self) -> i64 {
        self.renewal().max(self.not_before)
    }

    /// A missing certificate is due at once. Whatever the CA advises, a tenth of its life is left for retries.
    fn renewal(&self) -> i64 {
        match (self.validity(), &self.window) {
            (Some(Validity { start, end }), Some(window)) => window.moment.min(end - (end - start) / 10),
            (Some(validity), None) => usual_renewal(validity),
            (None, _) => 0,
        }
    }

    fn validity(&self) -> Option<Validity> {
        Validity::of(self.certificate()?.as_ref())
    }
}

/// Without the CA's advice, a certificate is renewed with a third of its life left, and a short-lived one halfway.
fn usual_renewal(Validity { start, end }: Validity) -> i64 {
    let life = end - start;
    if life < SHORT_LIFE_SECONDS {
        end - life / 2
    } else {
        end - life / 3
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    /// The state of a certificate that was issued at `start` for so many days.
    fn issued(start: i64, days: i64) -> State {
        let key = rcgen::KeyPair::generate().expect("a key");
        let mut params = rcgen::CertificateParams::default();
        params.not_before = time::OffsetDateTime::from_unix_timestamp(start).expect("a time");
        params.not_after = params.not_before + time::Duration::days(days);
        State::fresh(Issued {
            chain: params.self_signed(&key).expect("a certificate").pem(),
            key: key.serialize_pem().into(),
        })
    }

    #[test]
    fn the_moment_of_renewal_follows_the_life_and_the_advice() {
        let today = now();
        assert_eq!(issued(today, 90).next_order(), today + 60 * DAY);
        assert_eq!(issued(today, 6).next_order(), today + 3 * DAY);

        let window = |first_day: i64| Advice {
            start: today + first_day * DAY,
            end: today + (first_day + 2) * DAY,
            ask_after: None,
        };
        let mut state = issued(today, 90);
        assert!(state.take_advice(&window(70)));
        let drawn = state.next_order();
        assert!((today + 70 * DAY..=today + 72 * DAY).contains(&drawn));
        assert!(!state.take_advice(&window(70)));
        assert_eq!(state.next_order(), drawn);
        state.take_advice(&window(100));
        assert_eq!(state.next_order(), today + 81 * DAY);
    }

    #[test]
    fn a_state_that_was_stored_without_a_window_is_read() {
        let stored = r#"{"chain": "", "key": "", "failures": 2, "not_before": 7}"#;
        assert_eq!(serde_json::from_str::<State>(stored).expect("a state").next_order(), 7);
    }
}
