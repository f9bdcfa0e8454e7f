//! Real collectors, the real servers that they stand on, and hosts' logs made to order.

mod author;
mod collector;
mod pki;
mod servers;
mod story;

pub use author::Author;
pub use collector::{Collector, Host, Reply, Store};
pub use pki::make_certificates;
pub use servers::{Nats, Postgres};
pub use story::Story;
