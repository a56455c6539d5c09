//! The ACPI tables of a made-up server.

use std::process::Command;

use xomvisor_guest_loader::acpi::collect;
use xomvisor_guest_loader::firmware_record::{Item, KeptMemory, Record, Recorder};

use crate::{put, region};

pub const NVS: u64 = 0x9000_0000;
pub const RESERVED: u64 = 0x9100_0000;
pub const SMMU: u64 = 0x300_0000;

/// Little-endian numbers, each with its size.
pub fn fields(list: &[(u64, usize)]) -> Vec<u8> {
    list.iter()
        .flat_map(|(value, size)| u128::from(*value).to_le_bytes()[..*size].to_vec())
        .collect()
}

/// Sets the length and the checksum of a table.
pub fn seal(table: &mut [u8]) {
    let length = table.len() as u32;
    put(table, 4, &length.to_le_bytes());
    table[9] = table.iter().fold(table[9], |sum, byte| sum.wrapping_sub(*byte));
}

pub fn table(name: &str, parts: &[&[u8]]) -> Vec<u8> {
    let mut table = [name.as_bytes(), &[0; 6], b"ACME  ", &[0; 20], &parts.concat()].concat();
    seal(&mut table);
    table
}

pub fn sparse(size: usize, list: &[(usize, u64, usize)]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (offset, value, size) in list {
        put(&mut bytes, *offset, &fields(&[(*value, *size)]));
    }
    bytes
}

pub fn compile(source: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("it.asl"), source).unwrap();
    let output = Command::new("iasl").arg("it.asl").current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    std::fs::read(folder.path().join("it.aml")).unwrap()
}

/// A run of IDs: the first, their count, the first output, and the target's offset.
pub type Run = [u64; 4];
/// The offsets of the IORT's first two nodes.
pub const TO_ITS: u64 = 48;
pub const TO_SMMU: u64 = 72;

fn node(kind: u64, body: &[u8], runs: &[Run]) -> Vec<u8> {
    let (fixed, count) = (16 + body.len() as u64, runs.len() as u64);
    let mut node = fields(&[(kind, 1), (fixed + 20 * count, 2), (0, 5), (count, 4), (fixed, 4)]);
    node.extend(body);
    for [first, count, output, target] in runs {
        node.extend(fields(&[(*first, 4), (count - 1, 4), (*output, 4), (*target, 4), (0, 4)]));
    }
    node
}

/// The IORT, in which segment 0 has these runs.
pub fn iort(runs: &[Run]) -> Vec<u8> {
    let root_complex = |segment| sparse(20, &[(0, 1, 4), (12, segment, 4)]);
    let component = [&sparse(13, &[(4, 1, 4)])[..], b"\\_SB_.USB0\0"].concat();
    let reserved = fields(&[(0, 4), (1, 4), (28, 4), (RESERVED + 0x1000, 8), (0x1000, 8), (0, 4)]);
    let nodes = [
        node(0, &fields(&[(1, 4), (7, 4)]), &[]),
        node(
            4,
            &sparse(52, &[(0, SMMU, 8), (8, 1, 4), (28, 100, 4)]),
            &[[0, 1 << 20, 5 << 20, TO_ITS]],
        ),
        node(2, &root_complex(0), runs),
        node(2, &root_complex(1), &[[0, 1 << 16, 1 << 16, TO_SMMU]]),
        node(1, &component, &[[0, 1, 3 << 16, TO_SMMU]]),
        node(6, &reserved, &[]),
    ];
    table("IORT", &[&fields(&[(nodes.len() as u64, 4), (48, 4), (0, 4)]), &nodes.concat()])
}

fn madt() -> Vec<u8> {
    let cpu = |flags, number: u64| {
        let redistributor = 0x210_0000 + (number << 18);
        sparse(
            80,
            &[
                (0, 0xb, 1),
                (1, 80, 1),
                (12, flags, 4),
                (60, redistributor, 8),
                (68, number << 8, 8),
            ],
        )
    };
    let distributor = sparse(24, &[(0, 0xc, 1), (1, 24, 1), (8, 0x200_0000, 8), (20, 4, 1)]);
    let its = sparse(20, &[(0, 0xf, 1), (1, 20, 1), (4, 7, 4), (8, 0x280_0000, 8)]);
    table("APIC", &[&[0; 8], &cpu(1, 0), &cpu(1, 1), &cpu(0, 2), &cpu(8, 3), &distributor, &its])
}

/// Sources that are notified by an interrupt and by SDEI, and one whose register is not in memory.
fn hest() -> Vec<u8> {
    let source = |register, notification| {
        sparse(64, &[(0, 9, 2), (24, register, 8), (32, notification, 1), (60, 64, 4)])
    };
    table("HEST", &[&[3, 0, 0, 0], &source(RESERVED, 10), &source(RESERVED, 11), &source(SMMU, 10)])
}

pub fn tables() -> Vec<Vec<u8>> {
    let watchdog = sparse(28, &[(0, 1, 1), (1, 28, 2), (4, 0x180_0000, 8), (12, 0x181_0000, 8)]);
    let ecam = |start, segment| fields(&[(start, 8), (segment, 2), (0, 1), (255, 1), (0, 4)]);
    vec![
        table("FACP", &[&sparse(240, &[(129 - 36, 1, 2)])]),
        compile(include_str!("server.asl")),
        madt(),
        table("GTDT", &[&sparse(60, &[(88 - 36, 1, 4), (92 - 36, 96, 4)]), &watchdog]),
        table("MCFG", &[&[0; 8], &ecam(0x2000_0000, 0), &ecam(0x3000_0000, 1)]),
        table(
            "SPCR",
            &[&sparse(44, &[(0, 0x12, 1), (7, 3, 1), (8, 0x100_0000, 8), (28, 0xffff, 2)])],
        ),
        iort(&[[0, 1 << 16, 0, TO_SMMU]]),
        hest(),
        table("PCCT", &[]),
    ]
}

/// Calls `read` with the record that a boot makes of some tables.
pub fn with_record<T>(tables: &[Vec<u8>], read: impl FnOnce(Record) -> T) -> T {
    let mut room = vec![0; 1 << 20];
    let mut recorder = Recorder::new(&mut room);
    for table in tables {
        collect::add_table(table, &mut recorder).unwrap();
    }
    for (start, kind) in [(NVS, 10), (RESERVED, 0)] {
        recorder
            .add_memory(KeptMemory { region: region(start, 1 << 16), kind, attributes: 8 })
            .unwrap();
    }
    recorder.add(Item::ErrorBlock, &[&fields(&[(RESERVED, 8), (RESERVED + 8, 8)])]).unwrap();
    // Segment 1 has two buses, and a window that is at address 0 on them.
    let descriptor = |space, start, offset, size| {
        fields(&[
            (0x8a, 1),
            (43, 2),
            (space, 3),
            (0, 8),
            (start, 8),
            (0, 8),
            (offset, 8),
            (size, 8),
        ])
    };
    let window = descriptor(0, 0x20_0000_0000, 0x20_0000_0000_u64.wrapping_neg(), 1 << 20);
    recorder.add(Item::RootBridge, &[&[1, 0, 0, 0], &window, &descriptor(2, 0, 0, 2)]).unwrap();
    read(recorder.finish())
}
