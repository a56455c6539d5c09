use std::io::Write;

use proptest::prelude::*;
use xomvisor_guest_loader::gzip::Compressed;
use xomvisor_guest_loader::image::{Error, MAX_SIZE};

use crate::{protected_kernel, put, stock_kernel};

fn compress(file: &[u8]) -> Vec<u8> {
    let header = flate2::GzBuilder::new().filename("Image").comment("x").extra([1, 0, 3]);
    let mut encoder = header.write(Vec::new(), flate2::Compression::fast());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

fn unpack(file: &[u8]) -> Result<Vec<u8>, Error> {
    let compressed = Compressed::open(file)?.expect("it is gzip");
    let mut out = vec![0; compressed.size_bound as usize];
    let size = compressed.unpack(&mut out)?;
    Ok(out[..size].to_vec())
}

#[test]
fn it_unpacks_with_or_without_padding() {
    let file = compress(&protected_kernel());
    assert_eq!(unpack(&file), Ok(protected_kernel()));
    assert_eq!(unpack(&[file, vec![0; 500]].concat()), Ok(protected_kernel()));
    assert!(Compressed::open(&protected_kernel()).unwrap().is_none());
}

#[test]
fn each_optional_field_of_the_header_is_skipped() {
    let mut plain = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    plain.write_all(&protected_kernel()).unwrap();
    let plain = plain.finish().unwrap();
    let fields: [(u8, &[u8]); 5] =
        [(0, b""), (2, b"\xff\xff"), (4, b"\x01\0\xff"), (8, b"name\0"), (16, b"comment\0")];
    for (flag, field) in fields {
        let file = [&plain[..3], &[flag], &plain[4..10], field, &plain[10..]].concat();
        assert_eq!(unpack(&file), Ok(protected_kernel()), "{flag}");
    }
}

#[test]
fn a_cut_anywhere_before_the_end_of_the_checksum_is_named() {
    let file = compress(&protected_kernel());
    for length in 3..file.len() - 4 {
        assert_eq!(unpack(&file[..length]), Err(Error::Gzip("is cut short")), "{length}");
    }
}

#[test]
fn the_header_limits_the_output() {
    let mut kernel = stock_kernel();
    kernel.resize(0x9000 + (64 << 10), 0);
    assert!(unpack(&compress(&kernel)).is_ok(), "a signature may follow the image");
    kernel.push(0);
    assert!(unpack(&compress(&kernel)).unwrap_err().to_string().contains("holds more than"));
    put(&mut kernel, 16, &(MAX_SIZE + 1).to_le_bytes());
    assert!(matches!(unpack(&compress(&kernel)), Err(Error::BadSize(_))));
    assert!(matches!(unpack(&compress(&[0; 4096])), Err(Error::Foreign(_))));
}

proptest! {
    #[test]
    fn a_changed_byte_never_gives_another_kernel(at: prop::sample::Index, change in 1..=255u8) {
        let mut file = compress(&protected_kernel());
        *at.get_mut(&mut file[3..]) ^= change;
        prop_assert!(unpack(&file).ok().is_none_or(|kernel| kernel == protected_kernel()));
    }
}
