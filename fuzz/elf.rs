//! A file for `xomvisor check` or `xomvisor number`.

#![no_main]

use xomvisor::cc::number;
use xomvisor::check::{self, Binary};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(binary) = Binary::parse(bytes) {
        let _ = (check::verify(&binary), check::audit(&binary));
    }
    let _ = number::fill(&mut bytes.to_vec());
});
