//! A block of the guest's RAM that is filled from its start, with structures that hold each other's addresses.

/// It takes any number of bytes, and [`Self::has_overflowed`] says whether they have all been stored.
pub struct Block<'a> {
    bytes: &'a mut [u8],
    /// The physical address of those.
    base: u64,
    used: usize,
}

impl<'a> Block<'a> {
    /// An empty one. `base` must have every alignment that is asked for later.
    pub fn new(bytes: &'a mut [u8], base: u64) -> Self {
        Self { bytes, base, used: 0 }
    }

    /// The address of the next byte.
    pub fn address(&self) -> u64 {
        self.base + self.used as u64
    }

    /// Whether something did not fit.
    pub fn has_overflowed(&self) -> bool {
        self.used > self.bytes.len()
    }

    /// Adds some bytes, and returns their address.
    pub fn push(&mut self, bytes: &[u8]) -> u64 {
        let address = self.address();
        self.put(address, 0, bytes);
        self.used += bytes.len();
        address
    }

    /// Adds zeros up to a multiple of `size`, and returns that address.
    pub fn align(&mut self, size: usize) -> u64 {
        let end = self.used.next_multiple_of(size);
        if let Some(padding) = self.bytes.get_mut(self.used..end) {
            padding.fill(0);
        }
        self.used = end;
        self.address()
    }

    /// Changes a field of what has been added at `address`.
    pub fn put(&mut self, address: u64, offset: usize, bytes: &[u8]) {
        let start = (address - self.base) as usize + offset;
        if let Some(place) = self.bytes.get_mut(start..start + bytes.len()) {
            place.copy_from_slice(bytes);
        }
    }

    /// What has been added from `address` on. It is empty after an overflow.
    pub fn since(&self, address: u64) -> &[u8] {
        self.bytes.get((address - self.base) as usize..self.used).unwrap_or_default()
    }

    /// Forgets what has been added from `address` on.
    pub fn go_back_to(&mut self, address: u64) {
        self.used = (address - self.base) as usize;
    }
}
