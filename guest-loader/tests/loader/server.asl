// The namespace of a made-up server, written in the ways that real firmware is.
DefinitionBlock ("", "DSDT", 2, "ACME", "SERVER", 1)
{
    OperationRegion (GNVS, SystemMemory, 0x90000000, 0x100)
    Field (GNVS, AnyAcc, Lock, Preserve) { SOCK, 8 }
    Mutex (MUTX, 0)

    Scope (\_SB)
    {
        Name (PLPI, Package () { 0, 0, 2,
            Package () { 1, 1, 1, 0, 0, 0, ResourceTemplate () { Register (FFixedHW, 32, 0, 0xffffffff, 3) }, 0, 0, "WFI" },
            Package () { 9, 9, 1, 1, 0, 1, ResourceTemplate () { Register (FFixedHW, 32, 0, 0x40000002, 3) }, 0, 0, "off" },
        })
        Device (CLU0)
        {
            Name (_HID, "ACPI0010")
            Name (_UID, 0)
            Name (_LPI, Package () { 0, 0, 1, Package () { 9, 9, 1, 1, 0, 0, 0x1000020, 0, 0, "cluster" } })
            Device (CPU0)
            {
                Name (_HID, "ACPI0007")
                Name (_UID, 0)
                Method (_LPI) { Return (PLPI) }
                Name (_CPC, Package () { 2, 3 })
            }
        }
        Device (COM0)
        {
            Name (_HID, "ACME0001")
            Name (_CRS, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x1000000, 0x1000) })
        }
        Device (GED0)
        {
            Name (_HID, "ACPI0013")
            OperationRegion (EVNT, SystemMemory, 0x1100000, 4)
        }
        OperationRegion (POWR, SystemMemory, 0x1200000, 4)
        If (SOCK)
        {
            Device (USB0)
            {
                Name (_HID, "PNP0D10")
                Name (_CRS, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x1300000, 0x1000) })
            }
        }
        Device (SATA)
        {
            Name (_HID, "ACME0002")
            Method (_STA) { Return (SOCK | 15) }
            Name (RBUF, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x1400000, 0x1000) })
            Method (_CRS) { Return (RBUF) }
            Device (GPI0)
            {
                Name (_HID, "ARMH0061")
                Name (_CRS, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x1500000, 0x1000) })
            }
        }
        Device (COM1)
        {
            Name (_HID, "ARMH0011")
            Method (_CRS, 0, Serialized)
            {
                Name (RBUF, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x1600000, 0x1000, REGS) })
                CreateDWordField (RBUF, REGS._BAS, BASE)
                BASE += SOCK
                Return (RBUF)
            }
        }
        Device (PCI0)
        {
            Name (_HID, EisaId ("PNP0A08"))
            Name (_CID, EisaId ("PNP0A03"))
            Method (_CRS, 0, Serialized)
            {
                Name (RBUF, ResourceTemplate () {
                    WordBusNumber (ResourceProducer, MinFixed, MaxFixed, PosDecode, 0, 0, 255, 0, 256)
                    Memory32Fixed (ReadWrite, 0x1700000, 0x1000)
                    QWordMemory (ResourceProducer, PosDecode, MinFixed, MaxFixed, Prefetchable, ReadWrite,
                        0, 0x10000000, 0x1fffffff, 0x1000000000, 0x10000000)
                })
                Return (RBUF)
            }
            Device (RES0)
            {
                Name (_HID, EisaId ("PNP0C02"))
                Name (_CRS, ResourceTemplate () { Memory32Fixed (ReadWrite, 0x20000000, 0x10000000) })
            }
        }
        Device (PCI1)
        {
            Name (_HID, EisaId ("PNP0A08"))
            Name (_SEG, 1)
            Method (_CRS) { Return (ToBuffer (SOCK)) }
        }
    }
}
