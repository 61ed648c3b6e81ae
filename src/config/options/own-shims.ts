export const shimOptions = {};
