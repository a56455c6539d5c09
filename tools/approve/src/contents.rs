//! The digest by which the kernel checks what is not sealed. Its `manifest.c` computes the same.
//!
//! It covers each loaded section's name, size, place and relocations, and the bytes of those that stay
//! writable. Stripping changes none of that.

use sha2::{Digest, Sha256};
use xomvisor_abi::manifest::{Bytes32, SEALED_AREAS};

use crate::layout::Layout;
use crate::module::{Base, Module, Relocation};

const FNV_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x100_0000_01b3;

/// FNV-1a, over whole words.
fn fold(values: impl Iterator<Item = u64>) -> u64 {
    values.fold(FNV_BASIS, |sum, value| (sum ^ value).wrapping_mul(FNV_PRIME))
}

/// The words that stand for a relocation in the digest.
fn describe(relocation: &Relocation, layout: &Layout) -> [u64; 4] {
    let base = match relocation.base {
        Base::Section(index) => layout.places[index].0.into(),
        Base::Import { name, .. } => fold(name.iter().map(|letter| (*letter).into())),
        Base::Special(index) => index.into(),
    };
    [relocation.offset, relocation.kind.0.into(), relocation.addend, base]
}

pub fn digest(module: &Module, layout: &Layout) -> Bytes32 {
    let mut hash = Sha256::new();
    for (index, section) in module.loaded() {
        let place = layout.places[index];
        let is_sealed = place.area() < SEALED_AREAS;
        hash.update(section.name);
        hash.update([0]);
        hash.update(section.size.to_le_bytes());
        hash.update(u64::from(place.0).to_le_bytes());
        if !is_sealed && let Some(data) = section.data {
            hash.update(data);
        }
        for table in &section.tables {
            let words = table.iter().flat_map(|relocation| describe(relocation, layout));
            // A sealed section's relocations are never used, so the cheap sum alone will do to notice damage.
            if !is_sealed {
                for word in words.clone() {
                    hash.update(word.to_le_bytes());
                }
            }
            hash.update(fold(words).to_le_bytes());
        }
    }
    hash.finalize().into()
}
