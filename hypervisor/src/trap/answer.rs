//! What a hypercall returns.

use xomvisor_abi::call::Status;

use crate::arch::guest_registers::GuestRegisters;

/// A hypercall's results. The guest's other registers keep their values.
pub struct Answer {
    status: Status,
    x1: u64,
    x2_and_x3: Option<[u64; 2]>,
}

impl Answer {
    /// A status with a value or a detail, which goes in x1.
    pub fn new(status: Status, x1: u64) -> Self {
        Self { status, x1, x2_and_x3: None }
    }

    /// The same, with two more results.
    pub fn with_more(self, x2: u64, x3: u64) -> Self {
        Self { x2_and_x3: Some([x2, x3]), ..self }
    }

    pub fn give(self, registers: &mut GuestRegisters) {
        registers.x[0] = (self.status as i64).cast_unsigned();
        registers.x[1] = self.x1;
        if let Some([x2, x3]) = self.x2_and_x3 {
            registers.x[2] = x2;
            registers.x[3] = x3;
        }
    }
}

impl From<Status> for Answer {
    fn from(status: Status) -> Self {
        Self::new(status, 0)
    }
}
