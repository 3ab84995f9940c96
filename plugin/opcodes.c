/* By the opcode maps of Intel SDM volume 2, appendix A. */

#include "opcodes.h"

enum prefix {
    PREFIX_ES = 0x26,
    PREFIX_CS = 0x2e,
    PREFIX_SS = 0x36,
    PREFIX_DS = 0x3e,
    PREFIX_REX_FIRST = 0x40,
    PREFIX_REX_LAST = 0x4f,
    PREFIX_FS = 0x64,
    PREFIX_GS = 0x65,
    PREFIX_OPERAND_SIZE = 0x66,
    PREFIX_ADDRESS_SIZE = 0x67,
    PREFIX_REPNE = 0xf2,
    PREFIX_REP = 0xf3,
};

enum one_byte_opcode {
    POP_ES = 0x07,
    ESCAPE = 0x0f,
    POP_SS = 0x17,
    POP_DS = 0x1f,
    INSB = 0x6c,
    INSW = 0x6d,
    OUTSB = 0x6e,
    XCHGB = 0x86,
    XCHGW = 0x87,
    MOV_TO_SEGMENT = 0x8e,
    NOP = 0x90,
    CALL_FAR = 0x9a,
    MOVSB = 0xa4,
    MOVSW = 0xa5,
    CMPSB = 0xa6,
    CMPSW = 0xa7,
    STOSB = 0xaa,
    STOSW = 0xab,
    SCASB = 0xae,
    SCASW = 0xaf,
    LES = 0xc4,
    LDS = 0xc5,
    RETF_IMMEDIATE = 0xca,
    RETF = 0xcb,
    INT_N = 0xcd,
    IRET = 0xcf,
    X87_D9 = 0xd9,
    X87_DB = 0xdb,
    X87_DD = 0xdd,
    X87_DF = 0xdf,
    INB_IMMEDIATE = 0xe4,
    INW_IMMEDIATE = 0xe5,
    OUTB_IMMEDIATE = 0xe6,
    OUTW_IMMEDIATE = 0xe7,
    JMP_FAR = 0xea,
    INB_DX = 0xec,
    INW_DX = 0xed,
    OUTB_DX = 0xee,
    OUTW_DX = 0xef,
    LOCK = 0xf0,
    HLT = 0xf4,
    GROUP_5 = 0xff,
};

enum two_byte_opcode {
    GROUP_6 = 0x00,
    GROUP_7 = 0x01,
    SYSCALL = 0x05,
    SYSRET = 0x07,
    MOV_TO_CR = 0x22,
    WRMSR = 0x30,
    RDTSC = 0x31,
    SYSENTER = 0x34,
    SYSEXIT = 0x35,
    POP_FS = 0xa1,
    POP_GS = 0xa9,
    GROUP_15 = 0xae,
    LSS = 0xb2,
    LFS = 0xb4,
    LGS = 0xb5,
    GROUP_9 = 0xc7,
};

/* Values of the ModR/M byte's reg field, and then of the whole byte. */
enum { GROUP_5_CALL_FAR = 3, GROUP_5_JMP_FAR = 5 };
enum { GROUP_6_LLDT = 2, GROUP_6_LTR = 3 };
enum { GROUP_7_LGDT = 2, GROUP_7_LIDT = 3, GROUP_7_LMSW = 6 };
enum { CR0 = 0, CR3 = 3, CR4 = 4 };
enum { FIRST_REGISTER_FORM = 0xc0, GROUP_7_SWAPGS = 0xf8, GROUP_7_RDTSCP = 0xf9 };

static unsigned reg_field(uint8_t modrm)
{
    return (modrm >> 3) & 7;
}

static bool is_prefix(uint8_t byte)
{
    switch (byte) {
    case PREFIX_ES:
    case PREFIX_CS:
    case PREFIX_SS:
    case PREFIX_DS:
    case PREFIX_FS:
    case PREFIX_GS:
    case PREFIX_OPERAND_SIZE:
    case PREFIX_ADDRESS_SIZE:
    case PREFIX_REPNE:
    case PREFIX_REP:
        return true;
    default:
        return byte >= PREFIX_REX_FIRST && byte <= PREFIX_REX_LAST;
    }
}

static enum segment segment_of(uint8_t prefix, enum segment earlier)
{
    static const uint8_t prefixes[SEGMENTS] = {PREFIX_ES, PREFIX_CS, PREFIX_SS, PREFIX_DS, PREFIX_FS, PREFIX_GS};
    for (enum segment each = ES; each < SEGMENTS; each++) {
        if (prefixes[each] == prefix) {
            return each;
        }
    }
    return earlier;
}

static enum instruction_kind group_7_kind(uint8_t modrm)
{
    if (modrm == GROUP_7_SWAPGS) {
        return SWAP_GS;
    }
    if (modrm == GROUP_7_RDTSCP) {
        return POLL;
    }
    switch (reg_field(modrm)) {
    case GROUP_7_LMSW:
        return WRITE_CR0;
    case GROUP_7_LGDT:
        return modrm < FIRST_REGISTER_FORM ? LOAD_GDT : OTHER;
    case GROUP_7_LIDT:
        return modrm < FIRST_REGISTER_FORM ? LOAD_IDT : OTHER;
    default:
        return OTHER;
    }
}

static enum instruction_kind two_byte_kind(uint8_t opcode, uint8_t modrm)
{
    unsigned reg = reg_field(modrm);
    switch (opcode) {
    case GROUP_6:
        return reg == GROUP_6_LLDT ? LOAD_LDT : reg == GROUP_6_LTR ? LOAD_TR : OTHER;
    case GROUP_7:
        return group_7_kind(modrm);
    case MOV_TO_CR:
        return reg == CR0 ? WRITE_CR0 : reg == CR3 ? WRITE_CR3 : reg == CR4 ? WRITE_CR4 : OTHER;
    case SYSCALL:
    case SYSENTER:
        return SYSTEM_CALL;
    case SYSRET:
    case SYSEXIT:
        return SYSTEM_RETURN;
    case WRMSR:
        return WRITE_MSR;
    case RDTSC:
        return POLL;
    case LSS:
        return LOAD_SEGMENT;
    case POP_FS:
    case LFS:
        return LOAD_FS;
    case POP_GS:
    case LGS:
        return LOAD_GS;
    case GROUP_9:
    case GROUP_15:
        return HELPER_STORE;
    default:
        return OTHER;
    }
}

static enum instruction_kind one_byte_kind(uint8_t opcode, uint8_t modrm, bool has_rep)
{
    unsigned reg = reg_field(modrm);
    switch (opcode) {
    case HLT:
        return HALT;
    case LOCK:
    case XCHGB:
    case XCHGW:
    case X87_D9:
    case X87_DB:
    case X87_DD:
    case X87_DF:
        return HELPER_STORE;
    case IRET:
        return SYSTEM_RETURN;
    case INT_N:
        return SOFTWARE_INTERRUPT;
    case JMP_FAR:
    case CALL_FAR:
    case RETF:
    case RETF_IMMEDIATE:
        return FAR_TRANSFER;
    case GROUP_5:
        return reg == GROUP_5_CALL_FAR || reg == GROUP_5_JMP_FAR ? FAR_TRANSFER : OTHER;
    case MOV_TO_SEGMENT:
        return reg == FS ? LOAD_FS : reg == GS ? LOAD_GS : LOAD_SEGMENT;
    case POP_ES:
    case POP_SS:
    case POP_DS:
    case LES:
    case LDS:
        return LOAD_SEGMENT;
    case NOP:
        return has_rep ? POLL : OTHER;
    case INB_IMMEDIATE:
    case INW_IMMEDIATE:
    case INB_DX:
    case INW_DX:
        return POLL;
    case OUTB_IMMEDIATE:
    case OUTW_IMMEDIATE:
        return OUT_TO_CONSTANT;
    case OUTB_DX:
    case OUTW_DX:
        return OUT_TO_DX;
    case OUTSB:
        return OUT_BYTE_STRING;
    case INSB:
    case INSW:
    case MOVSB:
    case MOVSW:
    case CMPSB:
    case CMPSW:
    case STOSB:
    case STOSW:
    case SCASB:
    case SCASW:
        return STRING_OPERATION;
    default:
        return OTHER;
    }
}

struct decoded decode(const uint8_t *bytes, size_t size)
{
    struct decoded result = {.kind = OTHER, .prefix = SEGMENTS};
    bool has_rep = false;
    if (size == 2 && bytes[0] == 0 && bytes[1] == 0) {
        result.kind = ZERO_BYTES;
        return result;
    }
    /* The last byte is never a prefix, which tells INC and DEC from REX. */
    while (size > 1 && is_prefix(bytes[0])) {
        has_rep |= bytes[0] == PREFIX_REP;
        result.prefix = segment_of(bytes[0], result.prefix);
        result.has_address_prefix |= bytes[0] == PREFIX_ADDRESS_SIZE;
        bytes++;
        size--;
    }
    uint8_t second = size > 1 ? bytes[1] : 0;
    uint8_t third = size > 2 ? bytes[2] : 0;
    result.kind = bytes[0] == ESCAPE ? two_byte_kind(second, third) : one_byte_kind(bytes[0], second, has_rep);
    result.port = second;
    return result;
}
