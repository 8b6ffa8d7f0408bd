//! The ways in. Each door only finds out where the client wants to go, and answers in that client's protocol.

pub(crate) mod capture;
pub(crate) mod proxy;
pub(crate) mod socks;
pub(crate) mod transparent;
