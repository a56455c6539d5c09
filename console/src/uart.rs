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

impl Uart {
    /// Arm's: UARTDR, and TXFF and BUSY in UARTFR.
    pub const PL011: Self =
        Self { data: 0, status: 0x18, width: 4, ready: State::Clear(5), idle: State::Clear(3) };

    /// One of the 8250 family. THR is the first register, and LSR, with THRE and TEMT, is the sixth.
    pub const fn ns16550(data: u64, stride: u64, width: u64) -> Self {
        Self { data, status: data + 5 * stride, width, ready: State::Set(5), idle: State::Set(6) }
    }
}
