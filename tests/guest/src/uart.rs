//! The PL011, polled.

use core::fmt;

use crate::LINEAR_MAP;

/// Where QEMU's `virt` has it. With ACPI the tree does not say.
const ON_VIRT: u64 = 0x0900_0000;

const FLAGS: u64 = 0x18;
const RECEIVE_EMPTY: u32 = 1 << 4;
const LINE_CONTROL: u64 = 0x2c;
const ENABLE_FIFOS: u32 = 1 << 4;

pub struct Uart(u64);

impl Uart {
    /// The first one in the device tree at physical address `tree`.
    pub fn find(tree: u64) -> Self {
        // SAFETY: the boot protocol passes a tree, and the linear map covers it.
        let fdt =
            unsafe { fdt::Fdt::from_ptr((LINEAR_MAP + tree) as *const u8) }.expect("a device tree");
        let registers = fdt.find_compatible(&["arm,pl011"]).and_then(|node| node.reg()?.next());
        let uart = Self(LINEAR_MAP + registers.map_or(ON_VIRT, |it| it.starting_address as u64));
        uart.set(LINE_CONTROL, ENABLE_FIFOS);
        uart
    }

    /// Reads a line of hexadecimal numbers, each followed by one space.
    pub fn read_numbers<const N: usize>(&mut self) -> [u64; N] {
        let (mut numbers, mut index) = ([0; N], 0);
        loop {
            while self.get(FLAGS) & RECEIVE_EMPTY != 0 {}
            let byte = self.get(0) as u8;
            match char::from(byte).to_digit(16) {
                Some(digit) => numbers[index] = numbers[index] << 4 | u64::from(digit),
                None if byte == b'\n' => return numbers,
                None => index += 1,
            }
        }
    }

    fn get(&self, offset: u64) -> u32 {
        // SAFETY: `find` gave the address of the device.
        unsafe { ((self.0 + offset) as *const u32).read_volatile() }
    }

    fn set(&self, offset: u64, value: u32) {
        // SAFETY: `find` gave the address of the device.
        unsafe { ((self.0 + offset) as *mut u32).write_volatile(value) }
    }
}

impl fmt::Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(|byte| self.set(0, byte.into()));
        Ok(())
    }
}
