//! One module for each subcommand.

pub mod cc;
pub mod check;
pub mod run;
