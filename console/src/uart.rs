//! What it takes to print on a UART that firmware has set up, whatever its model.

/// A state of the transmitter, by one bit of the status register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The bit with this number is set.
    Set(u32),
    /// It is clear.
    Clear(u32),
}

impl State {
    /// Whether the transmitter is in this state.
    pub fn holds(self, status: u32) -> bool {
        match self {
            Self::Set(bit) => status & 1 << bit != 0,
            Self::Clear(bit) => status & 1 << bit == 0,
        }
    }
}

/// One UART.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uart {
    /// The offset of the register that takes a character.
    pub data: u64,
    /// The offset of the status register.
    pub status: u64,
    /// The bytes in one access: 1, 2 or 4.
    pub width: u64,
    /// It has room for a character.
    pub ready: State,
    /// It has sent them all.
    pub idle: State,
}
