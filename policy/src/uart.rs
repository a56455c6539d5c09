//! What it takes to print on a UART that firmware has set up, whatever its model.

/// A state of the transmitter: some bits of the status register, and the value that they then have.
pub type State = (u32, u32);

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
