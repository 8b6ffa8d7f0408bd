//! The flags that say what a confined command may use of the machine, in every back end.

use crate::policy::Settings;

#[derive(clap::Args)]
pub(super) struct ResourceFlags {
    /// Make a TCP port inside reachable on this machine's loopback, or on ADDRESS; a HOSTPORT of 0 takes a free one
    #[arg(long, value_name = "[ADDRESS:][HOSTPORT:]PORT")]
    publish: Vec<String>,
    /// Limit memory, as in 512m or 2g
    #[arg(long, short, value_name = "SIZE")]
    memory: Option<String>,
    /// Limit the number of processes and threads
    #[arg(long, value_name = "N")]
    pids: Option<String>,
    /// End the command after this long, as in 90s or 30m, and exit 124
    #[arg(long, value_name = "TIME")]
    timeout: Option<String>,
    /// Limit what is written to /tmp and the other places that end with the run [default: half of memory; none with --image]
    #[arg(long, value_name = "SIZE")]
    tmp_size: Option<String>,
}

impl ResourceFlags {
    pub(super) fn add_to(&self, settings: &mut Settings) {
        settings.add("publish", &self.publish);
        settings.add("memory", &self.memory);
        settings.add("pids", &self.pids);
        settings.add("timeout", &self.timeout);
        settings.add("tmp-size", &self.tmp_size);
    }
}
