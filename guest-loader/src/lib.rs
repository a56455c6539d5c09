//! Finds, checks and prepares the guest.
//!
//! Everything here works on byte slices and addresses that the hypervisor supplies, so it is safe
//! code that the host can test. Bad input gives an error whose message names cause and remedy.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod approval;
mod bytes;
pub mod config;
pub mod console;
pub mod devices;
pub mod guest_tree;
pub mod gzip;
pub mod image;
pub mod keys;
pub mod layout;
pub mod machine;
pub mod map;
pub mod modules;
pub mod pack;
pub mod reserved;
pub mod sieve;
pub mod tree;
pub mod uefi;

use core::fmt;

/// Any reason to refuse a boot.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant is the error of the module of that name")]
pub enum Error<'a> {
    #[error(transparent)]
    Tree(#[from] tree::Error),
    #[error(transparent)]
    Machine(#[from] machine::Error),
    #[error(transparent)]
    Devices(#[from] devices::Error),
    #[error(transparent)]
    Modules(#[from] modules::Error),
    #[error(transparent)]
    Pack(#[from] pack::Error),
    #[error("{0}")]
    Config(config::Error<'a>),
    #[error(transparent)]
    Image(#[from] image::Error),
    #[error(transparent)]
    Layout(#[from] layout::Error),
    #[error(transparent)]
    Keys(#[from] keys::Error),
    #[error(transparent)]
    Memory(#[from] xomvisor_memory::Error),
}

impl<'a> From<config::Error<'a>> for Error<'a> {
    fn from(error: config::Error<'a>) -> Self {
        Self::Config(error)
    }
}

/// A number of bytes, shown in a unit that suits it. `{:#}` adds the exact number, for a message that
/// compares two sizes, which may round alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match [(30, "GiB"), (20, "MiB"), (10, "KiB")]
            .into_iter()
            .find(|(shift, _)| self.0 >> shift != 0)
        {
            Some((shift, unit)) => {
                let tenths = ((self.0 % (1 << shift)) * 10) >> shift;
                write!(f, "{}.{tenths} {unit}", self.0 >> shift)?;
                if f.alternate() { write!(f, " ({} bytes)", self.0) } else { Ok(()) }
            }
            None => write!(f, "{} bytes", self.0),
        }
    }
}
