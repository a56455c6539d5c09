//! One module for each subcommand.

pub mod approve;
pub mod approver;
mod board;
pub mod cc;
pub mod check;
pub mod demo;
pub mod doctor;
pub mod expect;
pub mod kernel;
pub mod key;
pub mod number;
pub mod pack;
pub mod run;
pub mod selftest;
pub mod status;
