//! A file for `xomvisor check`, `xomvisor approve` or `xomvisor number`.

#![no_main]

use xomvisor::approve::{self, Key};
use xomvisor::cc::number;
use xomvisor::check::{self, Binary};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(binary) = Binary::parse(bytes) {
        let _ = (check::verify(&binary), check::audit(&binary));
    }
    let _ = approve::judge(bytes, None);
    if let Ok(approved) = approve::approve(bytes, &Key::generate().unwrap(), [0; 32]) {
        let _ = approve::judge(&approved, None);
    }
    let _ = number::fill(&mut bytes.to_vec());
});
