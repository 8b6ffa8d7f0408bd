//! What `--deny-style agent` adds to a 403, and where it must be put for each client to show it.

use crackbox_policy::{Denial, Target};
use http::{HeaderMap, StatusCode, header};

use super::{DenyStyle, Refusal, advice};

const HTTPS_PORT: u16 = 443;

impl Refusal {
    /// The lines that follow the explanation. A script may pipe them to a shell, so none is a command or holds one.
    pub(super) fn words_for_agent(&self, target: Option<&Target>, style: DenyStyle) -> Option<String> {
        if !self.is_for_agent(style) {
            return None;
        }
        let mut words = String::from(
            "This is crackbox, the sandbox that the user runs you in. It blocked this on purpose.\n\
             Do not try a mirror, a proxy or any other way round. Tell the user what you need and why, and ask them to allow it.\n",
        );
        if let Some(flag) = self.flag_to_ask_for(target) {
            words += &format!("They can start you again with: {flag}\n");
        }
        Some(words)
    }

    /// The same in short, for the status line. pip and npm show nothing else of a reply.
    pub(super) fn phrase_for_agent(&self, target: Option<&Target>, style: DenyStyle) -> Option<String> {
        let flag = self.flag_to_ask_for(target).filter(|flag| flag.is_ascii());
        let wish = flag.map_or("to allow it".into(), |flag| format!("for {flag}"));
        let phrase = format!("Blocked by crackbox. Do not work round it; ask the user {wish}");
        self.is_for_agent(style).then_some(phrase)
    }

    /// Whether a refused CONNECT is accepted all the same, so that the request inside it can be given the reply.
    ///
    /// curl, git and their kin show only the number of a proxy's refusal, and they name themselves in a CONNECT.
    /// The clients of Python and Node do not, and they show its status line.
    pub(crate) fn is_told_in_tunnel(&self, target: &Target, connect: &HeaderMap, style: DenyStyle) -> bool {
        self.is_for_agent(style) && target.port == HTTPS_PORT && connect.contains_key(header::USER_AGENT)
    }

    fn is_for_agent(&self, style: DenyStyle) -> bool {
        style == DenyStyle::Agent && self.status() == StatusCode::FORBIDDEN
    }

    /// Other flags would tell the sandbox an address of the inside network.
    fn flag_to_ask_for(&self, target: Option<&Target>) -> Option<String> {
        match self {
            Self::Policy(Denial::Unlisted) => advice::flag_for_unlisted(target?),
            _ => None,
        }
    }
}
