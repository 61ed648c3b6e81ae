export const winbindSocketOptions = {};
