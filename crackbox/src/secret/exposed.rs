//! Lets a field that holds a real value be sent to another of our processes, with `#[serde(with = …)]`.

use serde::{Deserialize, Deserializer, Serializer};
use zeroize::Zeroizing;

use super::SecretValue;

pub(crate) fn serialize<S: Serializer>(value: &SecretValue, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(value.expose())
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SecretValue, D::Error> {
    Zeroizing::deserialize(deserializer).map(SecretValue)
}
