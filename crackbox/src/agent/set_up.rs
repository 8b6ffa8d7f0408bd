//! The user's set-up of one agent, as it is on the host, and what it adds to the policy.

use anyhow::Result;

use super::catalog::Agent;
use super::description::Description;
use super::places::{Places, Project};
use super::servers;
use super::settings_file::SettingsFile;
use crate::load::{Opener, Settings};

pub struct SetUp {
    pub(super) description: Description,
    pub(super) places: Places,
    pub(super) settings_files: Vec<SettingsFile>,
}

impl SetUp {
    pub fn read(agent: Agent, project: Project, opener: &dyn Opener) -> Result<Self> {
        let description = agent.description;
        let places = Places::new(&description, project)?;
        let mut settings_files = Vec::new();
        for (name, rules) in &description.settings {
            settings_files.push(SettingsFile::read(name, rules, &places, opener)?);
        }
        Ok(Self {
            description,
            places,
            settings_files,
        })
    }

    /// Tells the agent where its folder is, and gives it its MCP servers. Returns the hosts that were allowed for those.
    pub fn add_to(&self, settings: &mut Settings) -> Vec<String> {
        if let (Some(variable), Some(folder)) = (&self.description.folder_variable, &self.places.folder) {
            settings.add("env", [format!("{variable}={}", folder.display())]);
        }
        let mut hosts = Vec::new();
        for (name, server) in self.settings_files.iter().flat_map(SettingsFile::servers) {
            hosts.extend(servers::add_to(settings, &name, server));
        }
        hosts.sort();
        hosts.dedup();
        hosts
    }
}
