//! What a confined command may use of the machine: memory, processes, time, and ports of the host.

use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use crackbox_policy::PublishedPort;

use super::duration;
use super::settings::{Setting, pieces};

/// The most processes that Linux can have.
const MAX_PIDS: u32 = 4_000_000;
/// Each takes two of the host's sockets.
const MAX_PUBLISHED: usize = 128;

#[derive(Default)]
pub struct Resources {
    /// In bytes.
    pub memory: Option<u64>,
    pub pids: Option<u32>,
    pub timeout: Option<Duration>,
    /// In bytes.
    pub tmp_size: Option<u64>,
    pub published: Vec<PublishedPort>,
}

impl Resources {
    /// The keys that set these. A policy file may give each a bare number.
    pub const KEYS: [&str; 5] = ["memory", "pids", "publish", "timeout", "tmp-size"];

    pub(super) fn apply(&mut self, setting: &Setting) -> Result<()> {
        let value = setting.value.as_str();
        match setting.key.as_str() {
            "memory" => self.memory = Some(bytes(value).map_err(Error::msg)?),
            "tmp-size" => self.tmp_size = Some(bytes(value).map_err(Error::msg)?),
            "pids" => {
                let count = value.trim().parse().ok().filter(|count| (1..=MAX_PIDS).contains(count));
                self.pids = Some(count.with_context(|| format!("write a number from 1 to {MAX_PIDS}, such as 512"))?);
            }
            "timeout" => {
                let seconds = duration::seconds(value).map_err(Error::msg)?;
                ensure!(
                    seconds > 0,
                    "the command would have no time; for no limit, leave it out"
                );
                self.timeout = Some(Duration::from_secs(seconds.into()));
            }
            "publish" => {
                for text in pieces(value) {
                    self.publish(text, setting.place.is_some())?;
                }
            }
            _ => bail!("unknown key"),
        }
        Ok(())
    }

    fn publish(&mut self, text: &str, is_from_file: bool) -> Result<()> {
        let port: PublishedPort = text.parse().map_err(Error::msg)?;
        // Whoever connects is a way out that no rule names, and a file may have come with the project.
        ensure!(
            port.is_local() || !is_from_file,
            "a policy file may publish only on loopback; to open the sandbox to the network, give --publish {text}"
        );
        if !self.published.contains(&port) {
            self.published.push(port);
        }
        ensure!(
            self.published.len() <= MAX_PUBLISHED,
            "at most {MAX_PUBLISHED} ports can be published"
        );
        Ok(())
    }
}

/// The number of bytes in `512m`, `1.5g` or `2GiB`. Zero is refused, since Docker reads it as no limit.
fn bytes(text: &str) -> Result<u64, &'static str> {
    const FORM: &str = "write a size such as 512m or 2g";
    let text = text.trim().to_ascii_lowercase();
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let scale: u64 = match unit.trim_end_matches(['i', 'b']) {
        "" => 1,
        "k" => 1 << 10,
        "m" => 1 << 20,
        "g" => 1 << 30,
        "t" => 1 << 40,
        _ => return Err(FORM),
    };
    let number: f64 = number.trim().parse().map_err(|_| FORM)?;
    let size = number * scale as f64;
    (1.0..9e18).contains(&size).then_some(size as u64).ok_or(FORM)
}
