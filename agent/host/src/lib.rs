//! crosswitness: compares what VMs declare with what the host kernel witnesses.
//!
//! Data moves one way: `witness` and `channel` feed each `vm`, whose `join` judges; the `log`
//! numbers and signs; each `sink` is a cursor over the log.
#![deny(unsafe_code)]

mod agent;
mod bucket;
mod channel;
mod cli;
mod client;
mod config;
mod doctor;
mod drafts;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
mod gateway;
mod http;
mod inventory;
mod join;
mod log;
mod logging;
mod loss;
mod metrics;
mod names;
mod pods;
mod probe;
mod pulse;
mod readable;
mod replay;
mod report;
mod rooted;
mod signing;
mod sink;
mod vm;
mod witness;

pub use cli::main;
