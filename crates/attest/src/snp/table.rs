//! The certificates that a hypervisor may hand over with a report, in the table of AMD's GHCB specification.

use super::collateral::AmdCollateral;
use super::report::REPORT_BYTES;
use crate::certificates_in;

const VCEK: u128 = 0x63da758d_e664_4564_adc5_f4b93be8accd;
const VLEK: u128 = 0xa8074bc2_a25a_483e_aae6_39c045a0b8a1;
const ASK: u128 = 0x4ab7b379_bbac_4fe4_a02f_05aef327c782;
const CRL: u128 = 0x92f81bc3_5811_4d3d_97ff_d19f88dc67ea;

/// Returns the GUID and the content of one row. A row holds a GUID, an offset from the table's start, and a length.
fn entry<'a>(table: &'a [u8], row: &[u8; 24]) -> Option<(u128, &'a [u8])> {
    let word = |at: usize| Some(u32::from_le_bytes(*row[at..].first_chunk()?) as usize);
    let guid = Some(u128::from_be_bytes(*row.first_chunk()?)).filter(|guid| *guid != 0)?;
    Some((guid, table.get(word(16)?..)?.get(..word(20)?)?))
}

/// Splits what an enclave gives into its report, and the collateral in any table after that.
pub fn split_table(bytes: &[u8]) -> (&[u8], AmdCollateral) {
    let (report, table) = bytes.split_at(bytes.len().min(REPORT_BYTES));
    let mut collateral = AmdCollateral::default();
    for (guid, content) in table.as_chunks().0.iter().map_while(|row| entry(table, row)) {
        let place = match guid {
            VCEK | VLEK => &mut collateral.signing_key,
            ASK => &mut collateral.intermediate,
            CRL => &mut collateral.revocation_list,
            _ => continue,
        };
        if place.is_none() {
            *place = certificates_in(content).into_iter().next();
        }
    }
    (report, collateral)
}
