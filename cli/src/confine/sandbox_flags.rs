//! The flags that shape what a confined command is given.

use super::resource_flags::ResourceFlags;
use crate::policy::Settings;

#[derive(clap::Args)]
pub(crate) struct SandboxFlags {
    /// Pass a variable that would be withheld, or set one
    #[arg(long, short, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Make a path writable, beside the working folder and a private /tmp
    #[arg(long, value_name = "PATH")]
    write: Vec<String>,
    /// Hide a file or folder, or all that a pattern such as '**/*.pem' matches in the writable folders
    #[arg(long, value_name = "PATTERN")]
    hide: Vec<String>,
    /// Show a credential file, a socket, or a path in /tmp, /run or /dev
    #[arg(long, value_name = "PATH")]
    expose: Vec<String>,
    /// private gives the command an empty home, with only the toolchains on PATH in it [default: shared]
    #[arg(long, value_name = "shared|private")]
    home: Option<String>,
    /// Hold back hooks, git's settings and other files that a tool would run, for `crackbox changes`
    #[arg(long, overrides_with = "no_protect")]
    protect: bool,
    /// Write such files directly, and name them at exit
    #[arg(long, overrides_with = "protect")]
    no_protect: bool,
    /// Count the files that a pattern such as 'scripts/*.sh' matches among those
    #[arg(long, value_name = "PATTERN")]
    protect_file: Vec<String>,
    /// Hold back every write to the working folder, for `crackbox changes`
    #[arg(long)]
    review: bool,
    /// Print no notices and no summary
    #[arg(long, short)]
    pub(crate) quiet: bool,
    #[command(flatten)]
    resources: ResourceFlags,
}

impl SandboxFlags {
    pub(crate) fn add_to(&self, settings: &mut Settings) {
        self.resources.add_to(settings);
        settings.add("env", &self.env);
        settings.add("write", &self.write);
        settings.add("hide", &self.hide);
        settings.add("expose", &self.expose);
        settings.add("home", &self.home);
        settings.add("protect", self.protect.then_some("true"));
        settings.add("protect", self.no_protect.then_some("false"));
        settings.add("protect-file", &self.protect_file);
        settings.add("review", self.review.then_some("true"));
    }
}
