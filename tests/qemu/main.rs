//! The integration tests. Each test of a guard has a control in which the same attempt works.

mod bare;
mod check;
mod linux;
mod refusals;
mod secrets;
