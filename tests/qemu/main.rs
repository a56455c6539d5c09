//! The integration tests. A control shows that the same attempt works without the guard.

mod bare;
mod linux;
