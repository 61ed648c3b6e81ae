export const apiOptions = {};
