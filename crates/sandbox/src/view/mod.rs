//! What a command sees of the files: a plan in plain data, decided from a survey and carried out by a back end.

mod describe;
mod git_setup;
mod git_shield;
mod model;
mod plan;
mod prepare;
#[cfg(test)]
mod tests;

pub(crate) use self::describe::describe;
pub(crate) use self::model::{Duty, Mount, View};
pub(crate) use self::prepare::{Prepared, prepare};
