use proptest::prelude::*;
use xomvisor_abi::descriptor::{FLAG_ONE_KEY, OFFSET};
use xomvisor_abi::setter;
use xomvisor_guest_loader::image::Image;
use xomvisor_guest_loader::keys::{self, Entropy, Error, Keys};

use crate::{protected_kernel, put, with_tree};

fn provisioned(keys: Option<Keys>) -> Vec<u8> {
    let mut file = protected_kernel();
    let parts = Image::parse(&file).unwrap().descriptor.unwrap();
    keys::provision(&mut file, &parts, keys);
    file
}

/// Runs the setter, and returns what it writes to the key registers and leaves in x18.
fn run_setter(file: &[u8]) -> (Vec<u8>, u64) {
    let (mut written, mut x18) = (Vec::new(), 0);
    for word in file[0x2004..]
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_le_bytes)
        .take_while(|word| *word != 0xd65f_03c0)
    {
        let (immediate, shift) = (u64::from(word >> 5 & 0xffff), 16 * (word >> 21 & 3));
        match word >> 23 {
            0x1a5 => x18 = immediate << shift,
            0x1e5 => x18 = x18 & !(0xffff << shift) | immediate << shift,
            _ => written.extend(x18.to_le_bytes()),
        }
    }
    (written, x18)
}

fn derive(sources: &[&[u8]]) -> Result<Vec<u8>, Error> {
    let mut pool = Entropy::default();
    sources.iter().for_each(|source| _ = pool.add(source));
    Ok(run_setter(&provisioned(Some(pool.derive()?.0))).0)
}

#[test]
fn the_keys_are_hkdf_sha256_of_the_length_prefixed_sources() {
    // From Python's hmac module, by RFC 5869.
    let expected = "8cd0db3bc8055552eb767e3694b40e64b51c87a3f12c2a24112e118a3f9e8c60083b88976877d2a964e7723b3ebccac2";
    let seed: Vec<u8> = (0..16).collect();
    assert_eq!(
        derive(&[&seed]).unwrap().iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
        expected
    );
}

#[test]
fn too_little_entropy_or_a_placeholder_gives_no_keys() {
    let bytes: Vec<u8> = (0..16).collect();
    for sources in [&[][..], &[&bytes[..15]], &[&[0; 64][..]], &[&[0xff; 32][..], &bytes[..8]]] {
        assert_eq!(derive(sources), Err(Error::NoEntropy));
    }
    assert_ne!(derive(&[&bytes[..8], &bytes[8..]]).unwrap(), derive(&[&bytes]).unwrap());
}

#[test]
fn both_of_the_trees_seeds_are_used() {
    let keys = |changes| {
        let mut pool = Entropy::default();
        let counted = with_tree(changes, |_, chosen| pool.add_seeds(chosen.unwrap()));
        (counted, pool.derive().map(|(keys, _)| provisioned(Some(keys))))
    };
    assert!(keys("").0 && keys("").1.is_ok());
    assert_ne!(keys(""), keys("/ { chosen { kaslr-seed = <1 2>; }; };"));
    assert_eq!(
        keys("/ { chosen { rng-seed = <0 0 0 0>; /delete-property/ kaslr-seed; }; };"),
        (false, Err(Error::NoEntropy))
    );
}

#[test]
fn without_keys_the_setter_only_returns_and_the_kernel_is_told() {
    let file = provisioned(None);
    assert_eq!((run_setter(&file), file[0x3008]), ((vec![], 0), 1));
}

#[test]
fn a_setter_for_one_key_gets_ia_alone_and_only_in_a_kernel_that_says_so() {
    let kernel = |version: u32, flags: u32, halves: usize| {
        let mut file = protected_kernel();
        put(&mut file, OFFSET + 8, [version, 80, flags].map(u32::to_le_bytes).as_flattened());
        for index in 0..setter::WORDS {
            put(&mut file, 0x2000 + 4 * index, &setter::template_for(halves, index).to_le_bytes());
        }
        file
    };
    let (mut file, keys) = (kernel(2, FLAG_ONE_KEY, 2), std::array::from_fn(|at| at as u8 + 1));
    let parts = Image::parse(&file).unwrap().descriptor.unwrap();
    keys::provision(&mut file, &parts, Some(Keys::fixed(&keys)));
    assert_eq!(run_setter(&file), (keys[..16].to_vec(), 0));
    assert!(file[0x2034..0x2400].iter().all(|byte| *byte == 0));

    for wrong in [kernel(1, FLAG_ONE_KEY, 2), kernel(2, 0, 2), kernel(2, FLAG_ONE_KEY, 6)] {
        assert!(Image::parse(&wrong).is_err());
    }
}

proptest! {
    #[test]
    fn the_setter_installs_exactly_the_keys_and_clears_its_register(keys: [u8; 48]) {
        let file = provisioned(Some(Keys::fixed(&keys)));
        prop_assert_eq!((run_setter(&file), file[0x3008]), ((keys.to_vec(), 0), 3));
        let original = protected_kernel();
        prop_assert!((0..file.len()).all(|at| file[at] == original[at] || at == 0x3008 || (0x2004..0x207c).contains(&at)));
    }
}

#[test]
fn under_secure_boot_a_seed_from_the_unsigned_tree_does_not_count() {
    let is_enough = |changes| {
        let mut pool = Entropy::default();
        let counted = with_tree(changes, |_, chosen| pool.add_seeds(chosen.unwrap()));
        (counted, pool.derive().is_ok())
    };
    assert_eq!(
        ["", "/ { chosen { xomvisor,uefi-secure-boot; }; };"].map(is_enough),
        [(true, true), (false, false)]
    );
}
