//! The compiler wrapper: a command line, then the compiler's assembly or IR.

#![no_main]

#[allow(dead_code, reason = "it is private to the wrapper, which uses the rest")]
#[path = "../tools/cc/src/invocation.rs"]
mod invocation;

use std::ffi::OsString;
use std::path::Path;

use xomvisor::cc::{self, Addresses, Modifier, Options, Unit};

use self::invocation::Invocation;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text: String = bytes.iter().copied().map(char::from).collect();
    let (command, assembly) = text.split_once('\n').unwrap_or((&text, ""));
    // A response file would be one of the host's.
    let words = command.split(' ').filter(|word| !word.starts_with('@'));
    let mut unit = Unit::default();
    if let Ok(invocation) =
        Invocation::parse(Path::new("clang"), &words.map(OsString::from).collect::<Vec<_>>())
    {
        let sources: Vec<_> = invocation.sources().map(Path::to_owned).collect();
        for source in &sources {
            assert!(invocation.compile(source, Path::new("a.s")).contains(&"-S".into()));
        }
        let _ = invocation.finish(&sources);
        unit.bti = invocation.has_bti();
    }
    let modifier =
        [Modifier::Function, Modifier::Number, Modifier::Sp, Modifier::Parts][command.len() % 4];
    let options = Options { modifier, hint_space: command.len() % 3 == 0, ..Options::default() };
    let _ = cc::bind_types(assembly, Addresses::UpperHalf);
    let _ = cc::rewrite_for(Addresses::UpperHalf, assembly, unit, &options);
});
